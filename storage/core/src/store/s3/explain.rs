//! Reads S3's errors, and says what an operator can do about them.

use std::error::Error;

/// The error and all that lie behind it.
pub(super) fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The messages of the whole chain, each once.
pub(in crate::store) fn causes(error: &(dyn Error + 'static)) -> String {
    let mut message = error.to_string();
    for deeper in chain(error).map(ToString::to_string) {
        if !message.contains(&deeper) {
            message = format!("{message}: {deeper}");
        }
    }
    message
}

/// The text of the first XML element called `name`, still escaped.
pub(super) fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    Some(xml.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
}

/// The code in the body of the store's answer, such as `NoSuchKey`.
pub(in crate::store) fn code_of(error: &object_store::Error) -> Option<String> {
    element(&causes(error), "Code").map(str::to_owned)
}

pub(in crate::store) fn has_code(error: &object_store::Error, wanted: &str) -> bool {
    code_of(error).is_some_and(|code| code == wanted)
}

pub(super) fn is_about_credentials(code: &str) -> bool {
    ["ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch", "TokenRefreshRequired"]
        .contains(&code)
}

/// `source` says where the credentials came from, if requests are signed.
pub(super) fn remedy(code: &str, source: Option<&str>) -> Option<String> {
    Some(match (code, source) {
        ("AccessDenied", None) => {
            "the request was unsigned; set AWS_ACCESS_KEY_ID or AWS_PROFILE, or `store.instance_credentials`".to_owned()
        }
        ("AccessDenied", Some(source)) => {
            format!("the credentials are from {source}; `compactd check-store` shows what they may do")
        }
        (code, Some(source)) if is_about_credentials(code) => format!("check the credentials from {source}"),
        ("NotImplemented", _) => "the server lacks this operation, or conditional writes (status 501)".to_owned(),
        ("RequestTimeTooSkewed", _) => "set this machine's clock".to_owned(),
        ("InvalidObjectState", _) => "the object is archived; restore it, and keep lifecycle rules off it".to_owned(),
        _ => return None,
    })
}
