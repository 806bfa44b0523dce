//! Whether the machine is too busy for merges: a sensor measures, a gate judges, and the monitor tells the datasets.

mod gate;
mod monitor;
mod probes;
mod sensor;
mod system;
mod yielding;

pub use gate::Load;
pub use monitor::{Monitor, MonitorMessage, Subscription};
pub use sensor::{Sensor, SystemSensor};
pub use system::memory::cgroup_memory_limit;
pub use yielding::LoadGate;
