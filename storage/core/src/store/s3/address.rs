//! Where the requests for a bucket go.
//!
//! An `http(s)://` URL is a base to which an object's name is appended, and does not say where the bucket's own name
//! is: in the host, in the first segment of the path, or behind the path of a gateway. That matters only for listings
//! and copies, so the first listing finds it out.

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(super) struct Address {
    /// The scheme and host of an `http(s)://` URL.
    origin: Option<String>,
    /// For `s3://`, the first is the bucket.
    segments: Vec<String>,
}

impl Address {
    pub fn new(origin: Option<&str>, path: &str) -> Address {
        let segments = path.split('/').filter(|segment| !segment.is_empty()).map(str::to_owned).collect();
        Address { origin: origin.map(str::to_owned), segments }
    }

    /// How many segments may lead to the bucket's root, the likeliest first. There is always one.
    pub fn depths(&self) -> Vec<usize> {
        let Some(origin) = &self.origin else { return vec![1] };
        let is_virtual_host = origin.contains(".amazonaws.com") && (origin.contains(".s3.") || origin.contains(".s3-"));
        let likeliest = if is_virtual_host && !origin.contains("vpce.") { [0, 1] } else { [1, 0] };
        likeliest
            .into_iter()
            .chain(2..)
            .take(self.segments.len() + 2)
            .filter(|depth| *depth <= self.segments.len())
            .collect()
    }

    /// The bucket's name, unless it is in the host.
    pub fn bucket_at(&self, depth: usize) -> Option<&str> {
        self.segments[..depth].last().map(String::as_str)
    }

    /// The store's root within the bucket.
    pub fn prefix_at(&self, depth: usize) -> String {
        self.segments[depth..].join("/")
    }

    pub fn direct(&self, builder: AmazonS3Builder, depth: usize) -> AmazonS3Builder {
        let Some(origin) = &self.origin else { return builder };
        let path: String = self.segments[..depth]
            .iter()
            .map(|segment| format!("/{}", utf8_percent_encode(segment, ESCAPED)))
            .collect();
        // To the client, "virtual-hosted" means only that the endpoint is the bucket's root.
        builder.with_config(Setting::S3Endpoint, format!("{origin}{path}")).with_virtual_hosted_style_request(true)
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn every_split_of_the_path_is_tried_and_the_likeliest_first() {
        let depths = |origin, path| Address::new(origin, path).depths();
        assert_eq!(depths(None, "bucket/a/b"), [1]);
        assert_eq!(depths(Some("https://gateway"), ""), [0]);
        assert_eq!(depths(Some("https://gateway"), "a/b/c"), [1, 0, 2, 3]);
        assert_eq!(depths(Some("https://s3.eu-west-1.amazonaws.com"), "bucket"), [1, 0]);
        assert_eq!(depths(Some("https://bucket.s3.eu-west-1.amazonaws.com"), "a"), [0, 1]);
    }
}
