//! Reads one table key by key, so that every error names its key and no key goes unread.

use std::cell::RefCell;
use std::collections::BTreeSet;

use compactd_storage::{Error, Result};
use config::{Map, Value, ValueKind};

use crate::sources::Sources;

pub struct Section<'a> {
    sources: &'a Sources,
    /// Every dotted key that has been asked for, in any section.
    pub known: &'a RefCell<BTreeSet<String>>,
    /// The dotted path, as flags and variables spell it.
    path: String,
    /// The path with positions and names, as errors show it.
    shown: String,
    table: Map<String, Value>,
    /// The keys read so far that the operator has set.
    given: Vec<String>,
}

impl<'a> Section<'a> {
    pub fn root(sources: &'a Sources, known: &'a RefCell<BTreeSet<String>>) -> Section<'a> {
        Section {
            sources,
            known,
            path: String::new(),
            shown: String::new(),
            table: sources.file.clone(),
            given: Vec::new(),
        }
    }

    pub fn error(&self, key: &str, cause: impl std::fmt::Display) -> Error {
        Error::usage(format!("`{}{key}`: {cause}", self.shown))
    }

    fn take(&mut self, key: &str) -> Option<ValueKind> {
        self.known.borrow_mut().insert(format!("{}{key}", self.path));
        self.table.remove(key).map(|value| value.kind)
    }

    /// The key's value, if it is set anywhere. Values are parsed from their text: the `config` crate's own
    /// conversions would turn 2.6 into 3 and "yes" into 1.
    pub fn get<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        let value = self.look_up(key, parse)?;
        if value.is_some() && !self.sources.implied.contains(&format!("{}{key}", self.path)) {
            self.given.push(key.to_owned());
        }
        Ok(value)
    }

    pub fn given_keys(&self) -> &[String] {
        &self.given
    }

    fn look_up<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        let from_file = match self.take(key) {
            None => None,
            Some(ValueKind::Table(_) | ValueKind::Array(_)) => return Err(self.error(key, "expected a single value")),
            Some(value) => Some(parse(value.to_string().trim()).map_err(|cause| self.error(key, cause))?),
        };
        let dotted = format!("{}{key}", self.path);
        let variable = dotted.replace('.', "_");
        let (text, origin) = match (self.sources.flags.get(&dotted), self.sources.variables.get(&variable)) {
            (Some(text), _) => (text, "the command line".to_owned()),
            (_, Some(text)) => (text, format!("COMPACTD_{}", variable.to_uppercase())),
            _ => return Ok(from_file),
        };
        parse(text.trim()).map(Some).map_err(|cause| Error::usage(format!("`{key}` from {origin}: {cause}")))
    }

    /// Overwrites `slot` if the key is set.
    pub fn read<T>(&mut self, key: &str, slot: &mut T, parse: impl Fn(&str) -> Result<T, String>) -> Result<()> {
        if let Some(value) = self.get(key, parse)? {
            *slot = value;
        }
        Ok(())
    }

    fn enter<T>(
        &self,
        key: &str,
        shown: String,
        value: Option<ValueKind>,
        read: impl FnOnce(&mut Section) -> Result<T>,
    ) -> Result<T> {
        let table = match value {
            None => Map::new(),
            Some(ValueKind::Table(table)) => table,
            Some(_) => return Err(self.error(&shown, "expected a table")),
        };
        let (path, shown) = (format!("{}{key}.", self.path), format!("{}{shown}.", self.shown));
        Section { path, shown, table, given: Vec::new(), ..*self }.read_all(read)
    }

    pub fn table<T>(&mut self, key: &str, read: impl FnOnce(&mut Section) -> Result<T>) -> Result<T> {
        let value = self.take(key);
        self.enter(key, key.to_owned(), value, read)
    }

    /// Each `[[key]]`; a lone `[key]` counts as one.
    pub fn tables<T>(&mut self, key: &str, mut read: impl FnMut(&mut Section) -> Result<T>) -> Result<Vec<T>> {
        let items = match self.take(key) {
            Some(ValueKind::Array(items)) => items.into_iter().map(|item| item.kind).collect(),
            other => Vec::from_iter(other),
        };
        (1..)
            .zip(items)
            .map(|(number, item)| self.enter(key, format!("{key}[{number}]"), Some(item), &mut read))
            .collect()
    }

    /// Each `[key.NAME]`, with its name.
    pub fn named_tables<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut Section) -> Result<T>,
    ) -> Result<Vec<(String, T)>> {
        let named = match self.take(key) {
            None => Map::new(),
            Some(ValueKind::Table(named)) => named,
            Some(_) => return Err(self.error(key, "expected a table for each name")),
        };
        let enter = |(name, value): (String, Value)| {
            Ok((name.clone(), self.enter(key, format!("{key}.{name}"), Some(value.kind), &mut read)?))
        };
        named.into_iter().map(enter).collect()
    }

    /// Runs `read`, and refuses any key that it did not ask for.
    pub fn read_all<T>(mut self, read: impl FnOnce(&mut Section) -> Result<T>) -> Result<T> {
        let outcome = read(&mut self)?;
        let known = self.known.borrow();
        let flags = self.sources.flags.keys().filter(|flag| !known.contains(*flag));
        let flags = flags.filter_map(|flag| flag.strip_prefix(&self.path)).filter(|flag| !flag.contains('.'));
        let Some(unknown) = self.table.keys().map(String::as_str).chain(flags).min() else { return Ok(outcome) };
        let own = || known.iter().filter_map(|key| key.strip_prefix(&self.path)).filter(|key| !key.contains('.'));
        let hint = match known.iter().find(|key| key.rsplit('.').next() == Some(unknown)) {
            Some(elsewhere) => format!("it belongs at `{elsewhere}`"),
            None => {
                let likeness = |key: &&str| (strsim::jaro_winkler(&unknown.to_lowercase(), key) * 1e6) as u64;
                format!("the nearest known key is `{}`", own().max_by_key(likeness).unwrap_or_default())
            }
        };
        Err(self.error(unknown, format!("unknown key; {hint}")))
    }
}
