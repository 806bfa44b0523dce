//! Scalar types and their index entries.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use ciborium::Value;

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::Coverage;
use crate::codec::pages::{Body, IndexEntry};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScalarType {
    Bool,
    Categorical,
    String,
    /// Timestamps too.
    Int,
    Float,
}

impl ScalarType {
    pub fn of_modality(modality: &str) -> Option<ScalarType> {
        match modality.strip_prefix("scalar.")?.split('.').next()? {
            "bool" => Some(ScalarType::Bool),
            "cat" => Some(ScalarType::Categorical),
            "str" => Some(ScalarType::String),
            "i64" | "ts" => Some(ScalarType::Int),
            "f64" => Some(ScalarType::Float),
            _ => None,
        }
    }

    pub(super) fn btree_algorithm(self) -> Option<&'static str> {
        match self {
            ScalarType::Bool | ScalarType::Categorical => None,
            ScalarType::String => Some("dreamdb.btree-string"),
            ScalarType::Int => Some("dreamdb.btree-int64"),
            ScalarType::Float => Some("dreamdb.btree-float64"),
        }
    }

    /// Bytes that sort as the value does.
    pub fn sort_key(self, encoded: &[u8]) -> Parsed<Vec<u8>> {
        const SIGN: u64 = 1 << 63;
        let key = match (self, cbor::decode(encoded)?) {
            (ScalarType::String, Value::Text(text)) => return Ok(text.into_bytes()),
            (ScalarType::Int, Value::Integer(number)) => i64::try_from(number).ok().map(|number| number as u64 ^ SIGN),
            (ScalarType::Float, Value::Float(number)) if number < 0.0 => Some(!number.to_bits()),
            (ScalarType::Float, Value::Float(number)) => Some(number.to_bits() | SIGN),
            _ => None,
        };
        key.map(|key| key.to_be_bytes().to_vec()).ok_or_else(|| format!("the index holds a value that is no {self:?}"))
    }
}

/// The sort key of a string that [`ScalarType::sort_key`] has accepted.
pub(super) fn text_key(encoded: &[u8]) -> Cow<'_, [u8]> {
    match encoded {
        [0x60..0x78, text @ ..] | [0x78, _, text @ ..] | [0x79, _, _, text @ ..] | [0x7a, _, _, _, _, text @ ..] => {
            Cow::Borrowed(text)
        }
        _ => Cow::Owned(ScalarType::String.sort_key(encoded).unwrap_or_default()),
    }
}

/// Fields are in the order that the SDK sorts entries of one sort key by.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScalarEntry<V = Bytes> {
    /// The value's CBOR.
    pub value: V,
    pub range: Coverage,
    pub pack: Hash,
    /// The offset and length of the anchor set, unless it is the whole object.
    pub slice: Option<(u64, u64)>,
}

pub type BorrowedEntry<'a> = ScalarEntry<&'a [u8]>;

/// Stands for an entry in an edit, so what goes into it must never change.
pub type Digest = [u8; 16];

pub(super) fn fingerprint_of(digest: &Digest) -> u64 {
    u128::from_le_bytes(*digest) as u64
}

impl ScalarEntry {
    pub fn borrowed(&self) -> BorrowedEntry<'_> {
        ScalarEntry { value: &self.value[..], range: self.range, pack: self.pack, slice: self.slice }
    }
}

impl BorrowedEntry<'_> {
    pub fn owned(&self) -> ScalarEntry {
        ScalarEntry { value: Bytes::copy_from_slice(self.value), range: self.range, pack: self.pack, slice: self.slice }
    }

    pub fn digest(&self) -> Digest {
        let (offset, len) = self.slice.unwrap_or_default();
        let numbers =
            [self.range.start, self.range.end, self.slice.is_some().into(), offset, len].map(u64::to_le_bytes);
        let hash = Hash::of(&[&self.pack.0, numbers.as_flattened(), self.value].concat());
        std::array::from_fn(|position| hash.0[position])
    }

    /// The entry as an index has it.
    pub fn to_cbor(&self) -> Value {
        let mut items = vec![self.value.into(), self.range.start.into(), self.range.end.into(), self.pack.into()];
        items.extend(self.slice.into_iter().flat_map(|(offset, len)| [offset.into(), len.into()]));
        Value::Array(items)
    }

    /// Where its anchor set is in a pack of that length.
    pub fn place_in(&self, pack_len: u64) -> Parsed<Range<u64>> {
        let (offset, len) = self.slice.unwrap_or((0, pack_len));
        let end = offset.checked_add(len).filter(|end| *end <= pack_len);
        Ok(offset..end.ok_or("an entry points past the end of the pack")?)
    }

    /// A read skips the entries whose range it does not touch.
    pub fn check_range(&self, first: u64, last: u64) -> Parsed<()> {
        if self.range.contains(Coverage::of_anchors(first, last)) {
            return Ok(());
        }
        Err(format!("the anchors {first} to {last} leave their entry's range {}", self.range))
    }
}

const PAGE_KEYS: [&str; 4] = ["type", "level", "entries", "algorithm"];

impl IndexEntry for ScalarEntry {
    fn fingerprint(&self) -> u64 {
        fingerprint_of(&self.borrowed().digest())
    }

    fn range(&self) -> Coverage {
        self.range
    }

    fn parse(entry: &Value) -> Parsed<ScalarEntry> {
        let (value, start, end, pack, slice) = match entry.items()? {
            [value, start, end, pack] => (value, start, end, pack, None),
            [value, start, end, pack, offset, len] => (value, start, end, pack, Some((offset.uint()?, len.uint()?))),
            other => return Err(format!("an entry has {} elements, not four or six", other.len())),
        };
        Ok(ScalarEntry {
            value: Bytes::copy_from_slice(value.blob()?),
            range: Coverage::parse(start, end)?,
            pack: pack.address()?,
            slice,
        })
    }

    fn to_value(&self) -> Value {
        self.borrowed().to_cbor()
    }

    fn parse_leaf(page: &Value) -> Parsed<Vec<ScalarEntry>> {
        page.only_keys(&PAGE_KEYS)?;
        page.get_each("entries", ScalarEntry::parse)
    }

    fn check_page(page: &Value, body: &Body<ScalarEntry>, modality: &str) -> Parsed<()> {
        let value_type = ScalarType::of_modality(modality).ok_or("the field is no scalar")?;
        if Some(page.get("algorithm", Cbor::text)?) != value_type.btree_algorithm() {
            return Err("the page's algorithm is not that of its field".to_owned());
        }
        if page.get("level", Cbor::uint)? != u64::from(body.height() - 1) {
            return Err("the page's level is not its height in the tree".to_owned());
        }
        let rank = |entry: &ScalarEntry| {
            Ok((value_type.sort_key(&entry.value)?, entry.value.clone(), entry.range, entry.pack))
        };
        let ranks: Vec<_> = body.outline().into_iter().map(rank).collect::<Parsed<_>>()?;
        if !ranks.is_sorted() {
            return Err("the B-tree's entries are out of order, so the SDK cannot read the dataset".to_owned());
        }
        let Body::Internal(_) = body else { return Ok(()) };
        for (child, bounds) in page.get("entries", Cbor::items)?.iter().zip(ranks.chunks(2)) {
            let [first, last, _] = child.items()? else { continue };
            if first.blob()? > bounds[0].0.as_slice() || last.blob()? < bounds[1].0.as_slice() {
                return Err("a child holds keys outside those that the page lists for it".to_owned());
            }
        }
        Ok(())
    }

    fn parse_internal(page: &Value) -> Parsed<Vec<Hash>> {
        page.only_keys(&PAGE_KEYS)?;
        page.get_each("entries", |child| match child.items()? {
            [_, _, hash] => hash.address(),
            other => Err(format!("a child entry has {} elements, not three", other.len())),
        })
    }
}
