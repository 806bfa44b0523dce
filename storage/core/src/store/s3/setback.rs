//! Answers that call for asking the store in another way.

use super::explain::chain;

/// It travels through the S3 client as an error of the network, which the client passes on untouched.
#[derive(Debug, thiserror::Error)]
pub(super) enum Setback {
    #[error("the bucket is in region {0}; name that in AWS_REGION, and in the URL if its host has a region")]
    Region(String),
    #[error("the answer is not a listing of a bucket: {0}")]
    NoListing(String),
}

impl Setback {
    pub fn behind(error: &object_store::Error) -> Option<&Setback> {
        chain(error).find_map(|cause| cause.downcast_ref())
    }
}
