//! `compactd example-config`. The example is the reference for all settings, so it has to be complete and true.

use compactd_storage::Result;

use crate::output;

const EXAMPLE: &str = include_str!("../../../config/compactd.example.toml");

pub fn run() -> Result<()> {
    output::print(EXAMPLE)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;

    use compactd_config::{Config, Sources};

    use super::EXAMPLE;
    use crate::formats::schemas;

    fn load(text: &str) -> Config {
        Sources::from_bytes(text.as_bytes(), Path::new("/"))
            .and_then(|sources| Config::load(&sources, &schemas()))
            .expect("a valid config")
    }

    /// The example with its settings switched on: all of them, or only those that claim to show a default.
    fn uncommented(with_examples: bool) -> String {
        let mut is_example = false;
        let mut after_setting = false;
        let lines = EXAMPLE.lines().map(|line| {
            let is_prose = line.starts_with("# ");
            is_example =
                !line.is_empty() && ((is_example && !(is_prose && after_setting)) || line.contains("for example"));
            after_setting = !is_prose;
            line.strip_prefix('#').filter(|_| !is_prose && (with_examples || !is_example)).unwrap_or(line)
        });
        lines.collect::<Vec<_>>().join("\n")
    }

    #[test]
    fn every_key_is_in_the_example() {
        let (text, mut table, mut shown) = (uncommented(true), String::new(), BTreeSet::new());
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            if line.starts_with('[') {
                table = line.trim_matches(['[', ']']).replace("field.caption", "field");
                shown.insert(table.clone());
            } else if let Some((key, _)) = line.split_once(" = ") {
                shown.insert(format!("{table}.{key}").trim_start_matches('.').to_owned());
            }
        }
        // A field's table takes the keys of the policy table.
        let missing: Vec<_> =
            load(&text).keys.into_iter().filter(|key| !shown.contains(&key.replace(".field.", ".policy."))).collect();
        assert!(missing.is_empty(), "{missing:?}");
    }

    #[test]
    fn the_defaults_that_the_example_shows_are_the_defaults() {
        let (shown, defaults) = (load(&uncommented(false)), load(EXAMPLE));
        let of_process = |config: &Config| Config { datasets: Vec::new(), ..config.clone() };
        assert_eq!(of_process(&shown), of_process(&defaults));
        let (shown, defaults) = (&shown.datasets[0], &defaults.datasets[0]);
        assert_eq!(
            (&shown.ref_name, &shown.plan, &shown.publish),
            (&defaults.ref_name, &defaults.plan, &defaults.publish)
        );
        for schema in schemas() {
            assert_eq!(
                (schema.check)(&shown.format_settings).unwrap(),
                (schema.check)(&defaults.format_settings).unwrap()
            );
        }
    }
}
