//! Whether the machine is too busy for merges: a sensor measures, a gate judges, and the monitor tells the datasets.

mod gate;
mod monitor;
mod sensor;
mod yielding;

pub use gate::Load;
pub use monitor::{Monitor, MonitorMessage, Subscription};
pub use sensor::{Sensor, SystemSensor};
pub use yielding::LoadGate;
