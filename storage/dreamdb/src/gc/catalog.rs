//! The objects whose name is a hash, in 64 bytes each: a key's directory is stored once for all that are in it.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use compactd_storage::{Key, Listed};

use super::kinds::{self, Role};
use crate::codec::hash::Hash;
use crate::codec::spatial::Cell;

/// A field has a directory for each cell or time slot, often with a single object. Such a name is kept as a number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Digits {
    None,
    Binary(u32),
    TimeSlot,
}

/// The directories that differ only in the number that is their last segment. They all have one role.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Pattern {
    /// Empty, or ends in `/`.
    start: String,
    digits: Digits,
}

impl Pattern {
    /// `directory` is empty, or ends in `/`.
    fn of(directory: &str) -> (Pattern, u64) {
        let name = directory.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        let is_time_slot = name.len() == 16 && name.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
        let (digits, number) = match (Cell::parse(name), u64::from_str_radix(name, 16)) {
            (Ok(cell), _) => (Digits::Binary(cell.len()), cell.number()),
            (_, Ok(slot)) if is_time_slot => (Digits::TimeSlot, slot),
            _ => return (Pattern { start: directory.to_owned(), digits: Digits::None }, 0),
        };
        (Pattern { start: directory[..directory.len() - name.len() - 1].to_owned(), digits }, number)
    }
}

struct Place {
    pattern: Pattern,
    role: Role,
    deletable: Option<&'static str>,
}

struct Row {
    hash: Hash,
    bytes: u64,
    modified_nanos: u64,
    /// With the place's pattern, this makes the directory.
    number: u64,
    place: u32,
    is_in_trash: bool,
}

pub struct Catalog {
    /// In the order of their hashes once sorted, so that the copies of an object are neighbours.
    rows: Vec<Row>,
    places: Vec<Place>,
    place_of: HashMap<Pattern, u32>,
}

/// glibc gives a block of over 32 MiB back to the system when it is freed, but keeps a smaller one for its thread, and
/// each scan of a daemon may run on another. Room that is never written to takes no memory.
const RESERVED_ROWS: usize = (33 << 20) / size_of::<Row>();

impl Default for Catalog {
    fn default() -> Catalog {
        Catalog { rows: Vec::with_capacity(RESERVED_ROWS), places: Vec::new(), place_of: HashMap::new() }
    }
}

impl Catalog {
    /// Leaves out an object whose name is no hash. Nothing can be looked up until [`Catalog::sort`].
    pub fn add(&mut self, listed: &Listed, is_in_trash: bool) {
        let (key, name) = (listed.key.as_str(), listed.key.file_name());
        let Some(hash) = Hash::from_text(name) else { return };
        let (pattern, number) = Pattern::of(&key[..key.len() - name.len()]);
        let place = *self.place_of.entry(pattern).or_insert_with_key(|pattern| {
            let (role, deletable) = (Role::of(&listed.key), kinds::deletable(&listed.key));
            self.places.push(Place { pattern: pattern.clone(), role, deletable });
            self.places.len() as u32 - 1
        });
        let modified_nanos = u64::try_from(listed.modified.as_nanos()).unwrap_or(u64::MAX);
        self.rows.push(Row { hash, bytes: listed.bytes, modified_nanos, number, place, is_in_trash });
    }

    /// Adds a new key to a sorted catalog.
    pub fn insert(&mut self, listed: &Listed) {
        let len = self.rows.len();
        self.add(listed, false);
        if let Some(added) = self.rows.get(len) {
            let position = self.rows[..len].partition_point(|row| row.hash < added.hash);
            self.rows[position..].rotate_right(1);
        }
    }

    /// Of the objects with one key only one stays, which is in the trash only if all are.
    pub fn sort(&mut self) {
        let places = &self.places;
        let rank = |row: &Row| (&places[row.place as usize].pattern, row.number, row.is_in_trash);
        self.rows.sort_unstable_by(|left, right| left.hash.cmp(&right.hash).then_with(|| rank(left).cmp(&rank(right))));
        self.rows.dedup_by_key(|row| (row.hash, row.place, row.number));
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn get(&self, position: usize) -> Object<'_> {
        let row = &self.rows[position];
        Object { row, place: &self.places[row.place as usize], position }
    }

    /// Those in the trash too.
    pub fn all(&self) -> impl Iterator<Item = Object<'_>> {
        (0..self.rows.len()).map(|position| self.get(position))
    }

    /// Where the copies of `hash` are.
    pub fn positions_of(&self, hash: Hash) -> Range<usize> {
        // Comparing a number first is several times as quick, and nearly always decides.
        let first = self.rows.partition_point(|row| (row.hash.identity(), &row.hash) < (hash.identity(), &hash));
        first..first + self.rows[first..].iter().take_while(|row| row.hash == hash).count()
    }

    /// Where the copies of the object at `position` are, itself included.
    pub fn positions_around(&self, position: usize) -> Range<usize> {
        let is_copy = |row: &&Row| row.hash == self.rows[position].hash;
        let (before, after) = self.rows.split_at(position);
        position - before.iter().rev().take_while(is_copy).count()..position + after.iter().take_while(is_copy).count()
    }

    /// The objects at `positions`.
    pub fn at(&self, positions: Range<usize>) -> impl Iterator<Item = Object<'_>> {
        positions.map(|position| self.get(position))
    }
}

/// One key of a catalog.
#[derive(Clone, Copy)]
pub struct Object<'a> {
    row: &'a Row,
    place: &'a Place,
    pub position: usize,
}

impl<'a> Object<'a> {
    pub fn hash(self) -> Hash {
        self.row.hash
    }

    pub fn bytes(self) -> u64 {
        self.row.bytes
    }

    pub fn modified(self) -> Duration {
        Duration::from_nanos(self.row.modified_nanos)
    }

    /// Its key is then the one that it had before.
    pub fn is_in_trash(self) -> bool {
        self.row.is_in_trash
    }

    pub fn role(self) -> Role {
        self.place.role
    }

    /// As [`kinds::deletable`].
    pub fn deletable(self) -> Option<&'static str> {
        self.place.deletable
    }

    /// The start of its directory, which for a bucket is the field's directory.
    pub fn directory_start(self) -> &'a str {
        &self.place.pattern.start
    }

    /// Sorts the objects of one directory together.
    pub fn directory_rank(self) -> impl Ord + use<'a> {
        (&self.place.pattern, self.row.number)
    }

    pub fn key(self) -> Key {
        Key::new(self.to_string()).expect("it is the key that was listed")
    }

    pub fn listed(self) -> Listed {
        Listed { key: self.key(), bytes: self.bytes(), modified: self.modified(), tag: 0 }
    }
}

impl fmt::Display for Object<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Pattern { start, digits }, Row { number, hash, .. }) = (&self.place.pattern, self.row);
        match *digits {
            Digits::None => write!(out, "{start}{hash}"),
            Digits::Binary(len) => write!(out, "{start}{}/{hash}", Cell::new(*number, len)),
            Digits::TimeSlot => write!(out, "{start}{number:016x}/{hash}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(directory: &str) -> Listed {
        let key = Key::new(format!("{directory}{}", Hash::of(b"object"))).unwrap();
        Listed { key, bytes: 7, modified: Duration::new(1_800_000_000, 999_999_999), tag: 0 }
    }

    #[test]
    fn each_key_comes_back_with_the_role_and_the_kind_that_it_has_by_itself() {
        let timeline = Hash::of(b"timeline");
        let fields = ["embedding.f32.dim=8.bucketed", "image.png", "scalar.i64", "01"];
        let starts =
            fields.map(|field| format!("{timeline}/{field}/")).into_iter().chain(["".into(), format!("{timeline}/")]);
        let (ones, too_long) = ("1".repeat(64), "0".repeat(65));
        let numbers =
            ["0", "1", "01", "+1", &ones, &too_long, "0000000000000001", "00000000000000ff", "00000000000000FF"];
        let names = numbers.into_iter().chain(["+00000000000000f", "track", "bucket", "manifests", "a/01"]);
        let directories = starts.flat_map(|start| names.clone().map(move |name| format!("{start}{name}/")));
        let mut objects: Vec<Listed> = directories.chain(["".into()]).map(|directory| listed(&directory)).collect();
        let mut catalog = Catalog::default();
        objects.iter().for_each(|object| catalog.add(object, false));
        catalog.sort();

        assert_eq!(catalog.positions_of(Hash::of(b"object")), 0..objects.len());
        assert_eq!(catalog.positions_around(5), 0..objects.len());
        for object in catalog.all() {
            let key = object.key();
            let original = objects.swap_remove(objects.iter().position(|listed| listed.key == key).unwrap());
            assert_eq!((object.bytes(), object.modified()), (original.bytes, original.modified));
            assert_eq!((object.role(), object.deletable()), (Role::of(&key), kinds::deletable(&key)));
            if object.role() == Role::Bucket {
                assert_eq!(Some(object.directory_start()), kinds::field_directory(&key));
            }
        }
    }

    #[test]
    fn an_object_that_is_back_is_not_in_the_trash() {
        let mut catalog = Catalog::default();
        for (directory, is_in_trash) in [("a/", true), ("a/", false), ("b/", true), ("b/", true)] {
            catalog.add(&listed(directory), is_in_trash);
        }
        catalog.sort();
        assert_eq!(catalog.all().map(Object::is_in_trash).collect::<Vec<_>>(), [false, true]);
    }
}
