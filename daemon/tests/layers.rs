//! Holds the layering of the workspace by reading its sources. Test modules are exempt.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// The modules that every format has, so that whoever knows one format finds their way in the others.
const FRONT: [&str; 6] = ["settings", "survey", "merge", "publish", "verify", "gc"];
/// The crates that must work for any format.
const FORMAT_BLIND: [&str; 3] = ["storage/core", "config", "actors"];

/// A file without its inline test module.
struct Source {
    path: PathBuf,
    text: String,
}

/// A crate's files by module path, such as `crate::codec::hash`.
type Modules = BTreeMap<String, Source>;

fn read(path: impl AsRef<Path>) -> String {
    let path = workspace().join(path);
    fs::read_to_string(&path).unwrap_or_else(|cause| panic!("cannot read {}: {cause}", path.display()))
}

fn workspace() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The strings of the first list that follows `start`.
fn list_after(text: &str, start: &str) -> Vec<String> {
    let (list, _) = text.split_once(start).and_then(|(_, rest)| rest.split_once(']')).unwrap_or_default();
    let strings: Vec<String> = list.split('"').skip(1).step_by(2).map(str::to_owned).collect();
    assert!(!strings.is_empty(), "found no list after `{start}`");
    strings
}

fn members() -> Vec<String> {
    list_after(&read("Cargo.toml"), "members = [")
}

fn formats() -> Vec<String> {
    let members = members();
    let names = members.iter().filter_map(|member| member.strip_prefix("storage/"));
    let formats: Vec<String> = names.filter(|name| *name != "core").map(str::to_owned).collect();
    assert!(!formats.is_empty(), "found no format crates");
    formats
}

fn modules(member: &str) -> Modules {
    let mut modules = Modules::new();
    let mut directories = vec![(Path::new(member).join("src"), "crate".to_owned())];
    while let Some((directory, parent)) = directories.pop() {
        for entry in fs::read_dir(workspace().join(&directory)).expect("a source directory") {
            let entry = entry.expect("a directory entry");
            let path = directory.join(entry.file_name());
            let module = match path.file_stem().and_then(|stem| stem.to_str()).expect("a name in UTF-8") {
                "tests" => continue,
                "lib" | "main" | "mod" => parent.clone(),
                name => format!("{parent}::{name}"),
            };
            if entry.path().is_dir() {
                directories.push((path, module));
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let mut text = read(&path);
                text.truncate(text.find("#[cfg(test)]\nmod tests {").unwrap_or(text.len()));
                modules.insert(module, Source { path, text });
            }
        }
    }
    assert!(!modules.is_empty(), "found no sources in {member}");
    modules
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Every path in the code, with `a::{b, c}` spelt out, and whether it stands in a `pub use`.
fn paths(source: &Source) -> Vec<(String, bool)> {
    let lines: Vec<&str> = source.text.lines().filter_map(|line| line.split("//").next()).collect();
    let mut found = Vec::new();
    for statement in lines.join("\n").split_inclusive(';') {
        let is_export = statement.lines().any(|line| line.starts_with("pub") && line.contains(" use "));
        let mut prefixes: Vec<String> = Vec::new();
        for piece in statement.split_inclusive(|character| !is_in_word(character) && character != ':') {
            let word = piece.trim_end_matches(|character| !is_in_word(character) && character != ':');
            let path = format!("{}{word}", prefixes.last().map_or("", String::as_str));
            if piece.ends_with("::{") {
                prefixes.push(path);
            } else if !word.is_empty() && path.contains("::") {
                found.push((path, is_export));
            }
            if piece.ends_with('}') {
                prefixes.pop();
            }
        }
    }
    found
}

/// The module that defines what `path` names in `from`, through any re-exports; `None` if it is not the crate's.
fn resolve(modules: &Modules, from: &str, path: &str) -> Option<String> {
    let mut module = from.to_owned();
    for (position, segment) in path.split("::").enumerate() {
        let child = format!("{module}::{segment}");
        match segment {
            "crate" => module = segment.to_owned(),
            "super" => module.truncate(module.rfind("::")?),
            "self" => {}
            _ if modules.contains_key(&child) => module = child,
            _ if position == 0 => return None,
            _ => {
                let mut exports = paths(&modules[&module]).into_iter().filter(|(_, is_export)| *is_export);
                return match exports.find(|(export, _)| export.ends_with(&format!("::{segment}"))) {
                    Some((export, _)) => resolve(modules, &module, &export),
                    None => Some(module),
                };
            }
        }
    }
    Some(module)
}

#[test]
fn every_format_has_the_same_front() {
    for format in formats() {
        let modules = modules(&format!("storage/{format}"));
        for name in FRONT {
            assert!(modules.contains_key(&format!("crate::{name}")), "{format} has no module `{name}`");
        }
    }
}

#[test]
fn a_codec_imports_nothing_else_of_its_crate() {
    let is_codec = |module: &str| module.split("::").nth(1) == Some("codec");
    for format in formats() {
        let modules = modules(&format!("storage/{format}"));
        assert!(modules.contains_key("crate::codec"), "{format} has no codec");
        for (module, source) in modules.iter().filter(|(module, _)| is_codec(module)) {
            for (path, _) in paths(source) {
                let is_allowed = resolve(&modules, module, &path).is_none_or(|target| is_codec(&target));
                assert!(is_allowed, "{} imports `{path}`", source.path.display());
            }
        }
    }
}

#[test]
fn shared_crates_name_no_format_and_none_of_its_keys() {
    let formats = formats();
    let keys_of = |format| list_after(&read(format!("storage/{format}/src/settings.rs")), "keys: &[");
    let keys: Vec<String> = formats.iter().flat_map(keys_of).collect();
    for source in FORMAT_BLIND.into_iter().flat_map(|member| modules(member).into_values()) {
        for (number, line) in (1..).zip(source.text.to_lowercase().lines()) {
            for word in line.split(|character| !is_in_word(character)) {
                let is_named = formats.iter().any(|format| word.contains(format)) || keys.iter().any(|key| key == word);
                assert!(!is_named, "{}:{number} names `{word}`", source.path.display());
            }
        }
    }
}

#[test]
fn no_two_files_import_each_other() {
    let mut imports = BTreeSet::new();
    for member in members() {
        let modules = modules(&member);
        for (module, source) in &modules {
            let used = paths(source).into_iter().filter(|(_, is_export)| !is_export);
            for target in used.filter_map(|(path, _)| resolve(&modules, module, &path)) {
                imports.insert((source.path.clone(), modules[&target].path.clone()));
            }
        }
    }
    assert!(!imports.is_empty(), "found no imports");
    let is_mutual = |(from, to): &&(PathBuf, PathBuf)| from < to && imports.contains(&(to.clone(), from.clone()));
    let mutual: Vec<_> = imports.iter().filter(is_mutual).collect();
    assert!(mutual.is_empty(), "these files import each other: {mutual:#?}");
}
