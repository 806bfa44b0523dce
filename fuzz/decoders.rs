//! One binary for all fuzz targets, because instrumenting the dependencies is slow. `FUZZ_TARGET` picks one.
#![no_main]

use std::sync::LazyLock;

use compactd_config::{Config, Sources};
use compactd_dreamdb::DreamDb;
use compactd_rfdb::Rfdb;
use compactd_storage::Format;
use compactd_tonbo::Tonbo;

fn config(bytes: &[u8]) {
    // `listen` is the one key whose parser could look a name up.
    if !String::from_utf8_lossy(bytes).replace('\0', "").contains("metrics") {
        let schemas = [DreamDb.schema(), Tonbo.schema(), Rfdb.schema()];
        let _ = Sources::from_bytes(bytes, "/".as_ref()).and_then(|sources| Config::load(&sources, &schemas));
    }
}

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("config") => config,
    Ok("dreamdb-manifest") => compactd_dreamdb::fuzzing::manifest,
    Ok("dreamdb-index") => compactd_dreamdb::fuzzing::index,
    Ok("dreamdb-payload") => compactd_dreamdb::fuzzing::payload,
    Ok("tonbo-manifest") => compactd_tonbo::fuzzing::manifest,
    Ok("rfdb") => compactd_rfdb::fuzzing::decode,
    other => panic!("FUZZ_TARGET is {other:?}"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
