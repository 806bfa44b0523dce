//! S3 and the servers like it, as they behave.
//!
//! A request passes down through `bucket`, which picks a client for it, then `object_store`, which signs it and
//! repeats it after an outage, and then `transport`, which paces it and checks the answer.

mod address;
mod bucket;
mod credentials;
mod explain;
mod idle;
mod listing;
mod profile;
mod setback;
mod setup;
mod throttling;
mod transport;
mod variables;

pub(super) use bucket::{Bucket, Client};
pub(super) use explain::{causes, code_of, has_code};
pub(super) use transport::on_condition;
