//! Which optional packages npm leaves out on this machine.

use std::collections::BTreeSet;

use serde_json::Value;

use super::lock::{Entries, Entry, child_key};

/// Whether a package with these `os`, `cpu` and `libc` lists can run here.
pub(super) fn is_supported(os: &Value, cpu: &Value, libc: &Value) -> bool {
    allows(os, "linux")
        && allows(cpu, node_architecture())
        && (libc.is_null() || allows(libc, c_library()))
}

/// The system's C library. turnkey itself may be linked statically with another.
fn c_library() -> &'static str {
    let loader = format!("/lib/ld-musl-{}.so.1", std::env::consts::ARCH);
    let shell_is_busybox =
        || std::fs::canonicalize("/bin/sh").is_ok_and(|path| path.ends_with("busybox"));
    if std::path::Path::new(&loader).exists() && shell_is_busybox() {
        "musl"
    } else {
        "glibc"
    }
}

/// Node's `process.arch`.
fn node_architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "x64",
        "x86" => "ia32",
        "aarch64" => "arm64",
        "powerpc64" => "ppc64",
        "loongarch64" => "loong64",
        same => same,
    }
}

/// A list names what is allowed, or with `!` what is not.
fn allows(list: &Value, own: &str) -> bool {
    let words: Vec<&str> = match list {
        Value::Array(words) => words.iter().filter_map(Value::as_str).collect(),
        other => other.as_str().into_iter().collect(),
    };
    let is_refused = words.iter().any(|word| word.strip_prefix('!') == Some(own));
    let is_named = words.contains(&own) || words == ["any"];
    !is_refused && (is_named || words.iter().all(|word| word.starts_with('!')))
}

/// `unsupported`, the optional packages that cannot do without them, and those that only they need.
pub(super) fn left_out<'a>(
    entries: &'a Entries,
    unsupported: BTreeSet<&'a str>,
) -> BTreeSet<&'a str> {
    if unsupported.is_empty() {
        return unsupported;
    }
    let mut broken = unsupported;
    loop {
        let needs_broken = |key: &str, entry: &Entry| {
            (entry.dependencies.keys())
                .filter(|name| !entry.optional_dependencies.contains_key(*name))
                .any(|name| resolve(entries, key, name).is_some_and(|found| broken.contains(found)))
        };
        let more: Vec<&str> = (entries.iter())
            .filter(|(key, entry)| {
                entry.optional && !broken.contains(key.as_str()) && needs_broken(key, entry)
            })
            .map(|(key, _)| key.as_str())
            .collect();
        if more.is_empty() {
            break;
        }
        broken.extend(more);
    }
    let of_broken = reachable(entries, broken.iter().copied().collect(), &BTreeSet::new());
    let others = entries
        .iter()
        .filter(|(key, entry)| !entry.optional || !of_broken.contains(key.as_str()));
    let needed = reachable(
        entries,
        others.map(|(key, _)| key.as_str()).collect(),
        &broken,
    );
    &of_broken - &needed
}

fn reachable<'a>(
    entries: &'a Entries,
    mut waiting: Vec<&'a str>,
    avoid: &BTreeSet<&str>,
) -> BTreeSet<&'a str> {
    let mut found = BTreeSet::new();
    while let Some(key) = waiting.pop() {
        if avoid.contains(key) || !found.insert(key) {
            continue;
        }
        let entry = &entries[key];
        let names = (entry.dependencies.keys())
            .chain(entry.optional_dependencies.keys())
            .chain(entry.peer_dependencies.keys())
            .chain(entry.dev_dependencies.keys());
        waiting.extend(names.filter_map(|name| resolve(entries, key, name)));
    }
    found
}

/// The package that Node finds for `name` from the package at `key`.
fn resolve<'a>(entries: &'a Entries, key: &str, name: &str) -> Option<&'a str> {
    std::path::Path::new(key).ancestors().find_map(|above| {
        let (found, _) = entries.get_key_value(&child_key(above.to_str()?, name))?;
        Some(found.as_str())
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_list_allows_or_refuses() {
        for (list, allowed) in [
            (json!(null), true),
            (json!("linux"), true),
            (json!(["any"]), true),
            (json!(["darwin"]), false),
            (json!(["!win32"]), true),
            (json!(["!linux", "!win32"]), false),
        ] {
            assert_eq!(allows(&list, "linux"), allowed, "{list}");
        }
    }

    #[test]
    fn what_only_an_unsupported_package_needs_goes_with_it() {
        let entries: Entries = serde_json::from_value(json!({
            "": { "dependencies": { "shared": "1" }, "optionalDependencies": { "user": "1", "fine": "1" } },
            "node_modules/user": { "optional": true, "dependencies": { "mac": "1" } },
            "node_modules/mac": { "optional": true, "dependencies": { "helper": "1", "shared": "1", "both": "1" } },
            "node_modules/helper": { "optional": true },
            "node_modules/fine": { "optional": true, "dependencies": { "both": "1" } },
            "node_modules/both": { "optional": true },
            "node_modules/shared": {},
        }))
        .unwrap();
        let left = left_out(&entries, ["node_modules/mac"].into());
        assert_eq!(
            left,
            [
                "node_modules/helper",
                "node_modules/mac",
                "node_modules/user"
            ]
            .into()
        );
    }
}
