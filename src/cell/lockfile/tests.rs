//! Damaged lockfiles: each is read, or refused with a remedy, and none makes a reader panic.

use std::path::Path;
use std::sync::atomic::AtomicBool;

use super::known::ecosystem_of;
use super::project::Project;
use crate::cell::source::Job;

fn fuzz(name: &str, sample: &str) {
    let repo = tempfile::tempdir().unwrap();
    let (repo, lockfile) = (repo.path(), Path::new(name));
    let ecosystem = ecosystem_of(lockfile).unwrap();
    let job = Job {
        cancel: &AtomicBool::new(false),
        log: &|_| {},
        skip: &[],
    };
    std::fs::write(repo.join(name), sample).unwrap();
    let mut project = Project::read(repo, repo, lockfile, "relock").unwrap();
    assert!(!ecosystem.plan(&project, job).unwrap().packages().is_empty());
    crate::fuzz::fuzz(&[sample], |text| {
        project.text = text.to_owned();
        match ecosystem.plan(&project, job) {
            Ok(plan) => {
                for package in plan.packages() {
                    let leaves = package.label.split(['/', ' ']).next() == Some("..");
                    assert!(!leaves, "{text}");
                }
                true
            }
            Err(error) => {
                assert!(error.to_string().contains("\nhint: "), "{error}");
                false
            }
        }
    });
}

#[test]
fn a_damaged_cargo_lock() {
    let (checksum, commit) = ("0".repeat(64), "0".repeat(40));
    let sample = format!(
        "version = 4\n[[package]]\nname = 'a'\nversion = '1.0.0'\nsource = 'sparse+http://h/'\n\
         checksum = '{checksum}'\ndependencies = ['b 1.0.0']\n\
         [[package]]\nname = 'b'\nversion = '1.0.0'\nsource = 'git+http://h/b?tag=v#{commit}'\n"
    );
    fuzz("Cargo.lock", &sample);
}

#[test]
fn a_damaged_go_sum() {
    let hash = format!("h1:{}=", "A".repeat(43));
    fuzz(
        "go.sum",
        &format!("a.test/B v1.0.0 {hash}\na.test/B v1.0.0/go.mod {hash}\n"),
    );
}

#[test]
fn a_damaged_package_lock() {
    let integrity = format!(r#""integrity":"sha1-{}=""#, "A".repeat(27));
    let new = format!(
        r#"{{"lockfileVersion":3,"packages":{{"node_modules/@s/a":{{{integrity},"optional":true,"os":["!aix"]}},
        "node_modules/w":{{"link":true,"resolved":"w"}},"w":{{"bin":{{"w":"x"}}}}}}}}"#
    );
    fuzz("package-lock.json", &new);
    let old = format!(
        r#"{{"lockfileVersion":1,"dependencies":{{"a":{{"version":"npm:b@1",{integrity},
        "dependencies":{{"c":{{"version":"file:c"}}}}}}}}}}"#
    );
    fuzz("package-lock.json", &old);
}

#[test]
fn a_damaged_python_lockfile() {
    let (wheel, hash) = ("a-1-py3-none-any.whl", "0".repeat(64));
    let marker = "marker = \"python_full_version >= '3.1' and os_name != 'nt'\"";
    let uv = format!(
        "version = 1\n[[package]]\nname = 'p'\nsource = {{ virtual = '.' }}\ndependencies = [{{ name = 'a', {marker} }}]\n\
         [[package]]\nname = 'a'\nsource = {{ registry = 'r' }}\nwheels = [{{ path = '{wheel}', hash = 'sha256:{hash}' }}]"
    );
    fuzz("uv.lock", &uv);
    let standard = format!(
        "lock-version = '1.0'\n[[packages]]\nname = 'a'\n{marker}\nwheels = [{{ path = '{wheel}', hashes.sha256 = '{hash}' }}]"
    );
    fuzz("pylock.toml", &standard);
}
