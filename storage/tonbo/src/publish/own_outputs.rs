//! Decides, once, whether an output of this process is committed or removed.

use std::collections::BTreeSet;

use compactd_storage::{Edit, Error, ErrorKind, Key, Result};

pub fn keys_of<'a>(edits: impl IntoIterator<Item = &'a Edit>) -> Vec<&'a Key> {
    edits.into_iter().flat_map(|edit| &edit.outputs).map(|output| &output.key).collect()
}

#[derive(Default)]
pub struct OwnOutputs {
    /// No segment can name these. Only these are ever discarded.
    uncommitted: BTreeSet<Key>,
    /// A publish that hung and was given up can still wake, and must not commit these then.
    discarded: BTreeSet<Key>,
}

impl OwnOutputs {
    pub fn add<'a>(&mut self, keys: impl IntoIterator<Item = &'a Key>) {
        self.uncommitted.extend(keys.into_iter().cloned());
    }

    /// Returns those that were ours, to be added again if the commit is lost for good.
    pub fn take_to_commit(&mut self, keys: Vec<&Key>) -> Result<Vec<Key>> {
        match keys.iter().find(|key| self.discarded.contains(key)) {
            Some(key) => Err(Error::new(ErrorKind::Expired, format!("the output {key} was given up"))),
            None => Ok(keys.into_iter().filter_map(|key| self.uncommitted.take(key)).collect()),
        }
    }

    /// Returns those that may be removed.
    pub fn take_to_discard(&mut self, keys: Vec<&Key>) -> Vec<Key> {
        let taken: Vec<Key> = keys.into_iter().filter_map(|key| self.uncommitted.take(key)).collect();
        self.discarded.extend(taken.iter().cloned());
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_output_is_never_both_committed_and_discarded() -> Result<()> {
        let (first, second, mut outputs) = (Key::new("first")?, Key::new("second")?, OwnOutputs::default());
        outputs.add([&first, &second]);
        outputs.take_to_commit(vec![&first])?;
        assert_eq!(outputs.take_to_discard(vec![&first, &second]), std::slice::from_ref(&second));
        assert!(outputs.take_to_commit(vec![&second]).is_err());
        Ok(())
    }
}
