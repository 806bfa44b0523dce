//! Checks and cleans one page of a listing.
//!
//! The S3 client takes any XML for an empty listing, and a page without a token for the last. A collector that missed
//! a Ref in that way would take its data for garbage. The client also fails on one key that is no path, and takes a
//! folder marker for a file.

use super::explain::element;
use crate::store::Key;

pub(super) fn is_listing(page: &str) -> bool {
    // The second name is that of some servers that are not Amazon's.
    ["ListBucketResult", "ListObjectsV2Re"].iter().any(|root| page.contains(root)) && page.trim_end().ends_with('>')
}

/// Whether the page is the last, or names a next one other than itself, which `own_token` asked for.
pub(super) fn leads_on(page: &str, own_token: Option<&str>) -> bool {
    let token = element(page, "NextContinuationToken").and_then(|token| quick_xml::escape::unescape(token).ok());
    let has_next = token.is_some_and(|token| !token.is_empty() && Some(token.as_ref()) != own_token);
    has_next || element(page, "IsTruncated").is_none_or(|flag| flag.trim() != "true")
}

/// A page of a listing, without the entries whose names no object of ours can have.
pub(super) fn without_strays(listing: &str) -> String {
    let is_key = |name: &str| Key::new(name).is_ok();
    let listing = keep_elements(listing, "Contents", "Key", is_key);
    keep_elements(&listing, "CommonPrefixes", "Prefix", |name| name.strip_suffix('/').is_some_and(is_key))
}

/// Drops each `parent` whose `child` is not wanted. Text is escaped, so a name cannot pass for a tag.
fn keep_elements(xml: &str, parent: &str, child: &str, is_wanted: impl Fn(&str) -> bool) -> String {
    let (start, end) = (format!("<{parent}>"), format!("</{parent}>"));
    let (mut kept, mut rest) = (String::with_capacity(xml.len()), xml);
    while let Some((before, (content, after))) =
        rest.split_once(&start).and_then(|(before, from)| Some((before, from.split_once(&end)?)))
    {
        kept.push_str(before);
        let name = element(content, child);
        // What has no name at all is left for the client to refuse.
        if name.is_none_or(|name| quick_xml::escape::unescape(name).is_ok_and(|name| is_wanted(&name))) {
            kept.extend([&start, content, &end]);
        }
        rest = after;
    }
    kept + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(keys: &[&str], prefixes: &[&str]) -> String {
        let contents: String =
            keys.iter().map(|key| format!("<Contents><Key>{key}</Key><Size>0</Size></Contents>")).collect();
        let common: String = prefixes
            .iter()
            .map(|prefix| format!("<CommonPrefixes><Prefix>{prefix}</Prefix></CommonPrefixes>"))
            .collect();
        format!("<List><Prefix></Prefix>{contents}{common}<NextContinuationToken>a//</NextContinuationToken></List>")
    }

    #[test]
    fn a_page_that_is_not_the_last_has_to_lead_to_a_new_one() {
        let page = |token: &str| format!("<ListBucketResult><IsTruncated>true</IsTruncated>{token}</ListBucketResult>");
        let token = "<NextContinuationToken>a&amp;b</NextContinuationToken>";
        assert!(leads_on(&page(token), None));
        assert!(!leads_on(&page(token), Some("a&b")));
        assert!(!leads_on(&page("<NextMarker>a</NextMarker>"), None));
        assert!(leads_on("<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>", None));
    }

    #[test]
    fn only_the_names_that_are_no_keys_go() {
        let keys = ["refs/", "refs/main", "a//b", "/a", "a/../b", "Icon&#x0D;", "it&#39;s &amp; more"];
        let cleaned = without_strays(&listing(&keys, &["a/", "a//", "/"]));
        assert_eq!(cleaned, listing(&["refs/main", "it&#39;s &amp; more"], &["a/"]));
    }
}
