//! One dataset: a pure state machine that decides, and an actor that carries its commands out.

mod actor;
mod calls;
mod held_lease;
mod notices;
mod pointer_watch;
mod protocol;
mod state;
mod store_services;
mod unpublished;

pub use actor::{DatasetActor, DatasetMessage, DatasetStart, Services};
pub use protocol::Ending;
pub use store_services::ServicesByStore;
