//! The annotated example is the configuration reference, so it has to be complete and true.

use std::collections::BTreeSet;
use std::path::Path;

use compactd_config::{Config, EXAMPLE, Sources};

fn load(text: &str) -> Config {
    Sources::from_bytes(text.as_bytes(), Path::new("/"))
        .and_then(|sources| Config::load(&sources))
        .expect("a valid config")
}

/// The example with its settings switched on: all of them, or only those that claim to show a default.
fn uncommented(with_examples: bool) -> String {
    let mut is_example = false;
    let mut after_setting = false;
    let lines = EXAMPLE.lines().map(|line| {
        let is_prose = line.starts_with("# ");
        is_example = !line.is_empty() && ((is_example && !(is_prose && after_setting)) || line.contains("for example"));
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
    assert_eq!(load(&uncommented(false)), load(EXAMPLE));
}

#[test]
fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let file = Sources::from_bytes(b"interval = '1s'\n[[dataset]]\nurl = 'a'\n", Path::new("/")).unwrap();
    let variables = [("COMPACTD_INTERVAL", "2s"), ("COMPACTD_DATASET__POLICY__THRESHOLD", "7"), ("COMPACTD_PORT", "1")];
    let sources = file.with_variables(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let config = Config::load(&sources).unwrap();
    assert_eq!((config.limits.interval.as_secs(), config.datasets[0].plan.policy.threshold), (2, 7));
    assert_eq!(config.unknown_variables, ["COMPACTD_PORT"]);
    assert_eq!(Config::load(&sources.with_flag("interval", Some("3s"))).unwrap().limits.interval.as_secs(), 3);
}
