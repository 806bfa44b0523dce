//! One dataset: a pure state machine that decides, and an actor that carries its commands out.

mod actor;
mod calls;
mod held_lease;
mod notices;
mod protocol;
mod state;
mod unpublished;

pub use actor::{DatasetActor, DatasetMessage, DatasetStart, Services};
pub use protocol::Ending;
