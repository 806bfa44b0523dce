//! Which source of a setting wins.

use std::path::Path;

use compactd_config::{Config, Sources};

#[test]
fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let file = Sources::from_bytes(b"interval = '1s'\n[[dataset]]\nurl = 'a'\n", Path::new("/")).unwrap();
    let variables = [("COMPACTD_INTERVAL", "2s"), ("COMPACTD_DATASET__POLICY__THRESHOLD", "7"), ("COMPACTD_PORT", "1")];
    let sources = file.with_variables(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let config = Config::load(&sources, &[]).unwrap();
    assert_eq!((config.limits.interval.as_secs(), config.datasets[0].plan.policy.threshold), (2, 7));
    assert_eq!(config.unknown_variables, ["COMPACTD_PORT"]);
    assert_eq!(Config::load(&sources.with_flag("interval", Some("3s")), &[]).unwrap().limits.interval.as_secs(), 3);
}
