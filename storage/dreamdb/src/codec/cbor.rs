//! Strict decoding, canonical encoding, and typed access to CBOR values.

use ciborium::Value;

use crate::codec::hash::Hash;
use crate::codec::limits;

/// The error is a cause; the caller adds the object's name.
pub type Parsed<T> = Result<T, String>;

pub fn decode(bytes: &[u8]) -> Parsed<Value> {
    decode_as(bytes)
}

pub fn decode_as<T: serde::de::DeserializeOwned>(mut bytes: &[u8]) -> Parsed<T> {
    use ciborium::de::Error;
    check_item_count(bytes)?;
    let value =
        ciborium::de::from_reader_with_recursion_limit(&mut bytes, limits::CBOR_DEPTH).map_err(
            |cause| match cause {
                Error::Io(_) => "the CBOR ends early".to_owned(),
                Error::Syntax(offset) => format!("the CBOR is not valid at byte {offset}"),
                Error::Semantic(_, cause) => format!("the CBOR is not valid: {cause}"),
                Error::RecursionLimitExceeded => {
                    format!("the CBOR is nested deeper than the limit of {}", limits::CBOR_DEPTH)
                }
            },
        )?;
    if bytes.is_empty() { Ok(value) } else { Err(format!("{} stray bytes follow the CBOR", bytes.len())) }
}

/// Counts item headers without decoding anything. Malformed input is left to the decoder.
fn check_item_count(bytes: &[u8]) -> Parsed<()> {
    let limit = limits::CBOR_FREE_ITEMS + bytes.len() / 4;
    let mut offset = 0usize;
    for _ in 0..=limit {
        let Some(&initial) = bytes.get(offset).filter(|_| bytes.len() > limit) else { return Ok(()) };
        let (is_string, info) = (matches!(initial >> 5, 2 | 3), usize::from(initial & 31));
        let width = if (24..28).contains(&info) { 1 << (info - 24) } else { 0 };
        let digits = bytes.iter().skip(offset + 1).take(width);
        let argument = if info < 24 { info } else { digits.fold(0, |number, &digit| number << 8 | usize::from(digit)) };
        offset = (offset + 1 + width).saturating_add(if is_string { argument } else { 0 });
    }
    Err(format!("the CBOR has more items than the limit of {limit} for its length"))
}

/// Encodes maps in the order that they have.
pub fn encode_as_is(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("any value can be written to memory");
    bytes
}

/// The SDK re-encodes a parent Manifest and compares hashes, so it can only write after canonical bytes.
pub fn encode(mut value: Value) -> Vec<u8> {
    sort_keys(&mut value);
    encode_as_is(&value)
}

fn sort_keys(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(sort_keys),
        Value::Tag(_, inner) => sort_keys(inner),
        Value::Map(pairs) => {
            pairs.iter_mut().for_each(|(_, value)| sort_keys(value));
            let is_text_order = |left: &Value, right: &Value| match (left.as_text(), right.as_text()) {
                (Some(left), Some(right)) => (left.len(), left) < (right.len(), right),
                _ => false,
            };
            if !pairs.is_sorted_by(|left, right| is_text_order(&left.0, &right.0)) {
                pairs.sort_by_cached_key(|(key, _)| encode_as_is(key));
            }
        }
        _ => {}
    }
}

pub fn map<const N: usize>(pairs: [(&str, Value); N]) -> Value {
    Value::Map(pairs.into_iter().map(|(key, value)| (key.into(), value)).collect())
}

pub fn list(items: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    Value::Array(items.into_iter().map(Into::into).collect())
}

/// Every hash anywhere inside `value`.
pub fn collect_hashes(value: &Value, found: &mut Vec<Hash>) {
    match value {
        Value::Bytes(bytes) => found.extend(Hash::from_bytes(bytes)),
        Value::Array(items) => items.iter().for_each(|item| collect_hashes(item, found)),
        Value::Map(pairs) => pairs.iter().for_each(|(_, value)| collect_hashes(value, found)),
        Value::Tag(_, inner) => collect_hashes(inner, found),
        _ => {}
    }
}

pub trait Cbor {
    /// The value of a map's key; `null` counts as absent.
    fn find(&self, key: &str) -> Option<&Value>;
    fn find_mut(&mut self, key: &str) -> Option<&mut Value>;
    fn set(&mut self, key: &str, value: impl Into<Value>);
    fn remove(&mut self, key: &str) -> Option<Value>;
    /// Refuses a map with a key that is not listed: rewriting it would lose or contradict that key.
    fn only_keys(&self, known: &[&str]) -> Parsed<()>;
    fn uint(&self) -> Parsed<u64>;
    fn text(&self) -> Parsed<&str>;
    fn blob(&self) -> Parsed<&[u8]>;
    fn items(&self) -> Parsed<&[Value]>;
    fn address(&self) -> Parsed<Hash>;

    /// Reads the value of a required key with `read`, naming the key in any error.
    fn get<'a, T>(&'a self, key: &str, read: impl FnOnce(&'a Value) -> Parsed<T>) -> Parsed<T> {
        self.get_optional(key, read)?.ok_or_else(|| format!("`{key}` is missing"))
    }

    fn get_optional<'a, T>(&'a self, key: &str, read: impl FnOnce(&'a Value) -> Parsed<T>) -> Parsed<Option<T>> {
        self.find(key).map(read).transpose().map_err(|cause| format!("`{key}`: {cause}"))
    }

    /// Reads every item of the array at a required key.
    fn get_each<'a, T>(&'a self, key: &str, read: impl FnMut(&'a Value) -> Parsed<T>) -> Parsed<Vec<T>> {
        self.get(key, |list| list.items()?.iter().map(read).collect())
    }
}

impl Cbor for Value {
    fn find(&self, key: &str) -> Option<&Value> {
        let pair = self.as_map()?.iter().find(|(name, _)| name.as_text() == Some(key));
        pair.map(|(_, value)| value).filter(|value| !value.is_null())
    }

    fn find_mut(&mut self, key: &str) -> Option<&mut Value> {
        self.as_map_mut()?.iter_mut().find(|(name, _)| name.as_text() == Some(key)).map(|(_, value)| value)
    }

    fn set(&mut self, key: &str, value: impl Into<Value>) {
        if let Some(slot) = self.find_mut(key) {
            *slot = value.into();
        } else if let Some(pairs) = self.as_map_mut() {
            pairs.push((key.into(), value.into()));
        }
    }

    fn remove(&mut self, key: &str) -> Option<Value> {
        let pairs = self.as_map_mut()?;
        let position = pairs.iter().position(|(name, _)| name.as_text() == Some(key))?;
        Some(pairs.remove(position).1)
    }

    fn only_keys(&self, known: &[&str]) -> Parsed<()> {
        let pairs = self.as_map().ok_or("expected a map")?;
        match pairs.iter().map(|(key, _)| key.as_text().unwrap_or("(not text)")).find(|key| !known.contains(key)) {
            Some(key) => Err(format!("unknown key {key:?}")),
            None => Ok(()),
        }
    }

    fn uint(&self) -> Parsed<u64> {
        self.as_integer()
            .and_then(|integer| integer.try_into().ok())
            .ok_or_else(|| "expected an unsigned integer".into())
    }

    fn text(&self) -> Parsed<&str> {
        self.as_text().ok_or_else(|| "expected text".into())
    }

    fn blob(&self) -> Parsed<&[u8]> {
        self.as_bytes().map(Vec::as_slice).ok_or_else(|| "expected bytes".into())
    }

    fn items(&self) -> Parsed<&[Value]> {
        self.as_array().map(Vec::as_slice).ok_or_else(|| "expected an array".into())
    }

    fn address(&self) -> Parsed<Hash> {
        self.as_bytes().and_then(|bytes| Hash::from_bytes(bytes)).ok_or_else(|| "expected a hash".into())
    }
}
