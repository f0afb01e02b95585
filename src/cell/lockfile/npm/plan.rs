//! Fetches the packages of a `package-lock.json`, and lays them out with their links.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use serde_json::Value;

use super::lock::{self, Entries, Entry, Lock, NODE_MODULES, split_key};
use super::npmrc::Npmrc;
use super::platform;
use crate::cell::lockfile::checksum::Checksum;
use crate::cell::lockfile::draft::CellDraft;
use crate::cell::lockfile::ecosystem::{Package, Plan};
use crate::cell::lockfile::fetcher::{Fetcher, status_of};
use crate::cell::lockfile::project::Project;
use crate::cell::lockfile::unpack;
use crate::cell::lockfile::writer::PackageWriter;
use crate::cell::store::Node;
use crate::cell::tree::{Kind, Part};
use crate::error::{Context, Error, Result};
use crate::sys::lexical::normalise;

/// What build tools write to in `node_modules`.
const WRITABLE: [&str; 5] = [".cache", ".tmp", ".vite", ".vite-temp", ".astro"];

pub(super) struct Modules<'a> {
    project: &'a Project,
    lock: Lock,
    packages: Vec<Package>,
    /// For each package, its key in the lockfile and where it comes from.
    origins: Vec<(String, Origin)>,
    /// The keys that are links, and the absolute paths of the workspace members behind them.
    links: BTreeMap<String, PathBuf>,
    npmrc: OnceLock<Result<Npmrc>>,
}

enum Origin {
    Archive(Checksum),
    Git { urls: Vec<String>, commit: String },
}

impl<'a> Modules<'a> {
    pub(super) fn new(project: &'a Project) -> Result<Self> {
        let lock = lock::read(project)?;
        let entries = &lock.entries;
        let unsupported = entries.iter().filter(|(_, entry)| {
            entry.optional && !platform::is_supported(&entry.os, &entry.cpu, &entry.libc)
        });
        let left_out =
            platform::left_out(entries, unsupported.map(|(key, _)| key.as_str()).collect());
        let members: Vec<&str> = (entries.values().filter(|entry| entry.link))
            .filter_map(Entry::resolved)
            .collect();
        let (mut packages, mut origins, mut links) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (key, entry) in entries {
            // A linked project beside this one has its own lockfile, and so its own cell.
            let is_beside =
                |member: &&str| member.starts_with("..") && Path::new(key).starts_with(member);
            if key.is_empty() || members.iter().any(is_beside) {
                continue;
            }
            project.check_path(key)?;
            let Some((_, name)) = split_key(key).filter(|_| !left_out.contains(key.as_str()))
            else {
                continue;
            };
            if entry.link {
                let member = project.resolve(entry.resolved().unwrap_or_default())?;
                links.insert(key.clone(), project.seen_at.iter().chain(&member).collect());
            } else if !comes_with_its_parent(entries, key) {
                let name = entry.name.as_deref().unwrap_or(name);
                project.check_path(name)?;
                let label = format!("{name}@{}", entry.version.as_deref().unwrap_or("*"));
                let origin = origin(entry)
                    .ok_or_else(|| project.missing_hash(&format!("\"{key}\""), &label))?;
                let content = match &origin {
                    Origin::Archive(checksum) => format!("npm {checksum}"),
                    Origin::Git { commit, .. } => format!("npm git {commit}"),
                };
                packages.push(Package::new(label, &content));
                origins.push((key.clone(), origin));
            }
        }
        Ok(Self {
            project,
            lock,
            packages,
            origins,
            links,
            npmrc: OnceLock::new(),
        })
    }

    fn archive(&self, key: &str, checksum: &Checksum, fetcher: &Fetcher<'_>) -> Result<File> {
        let entry = &self.lock.entries[key];
        if let Some(path) = entry.resolved().and_then(|url| url.strip_prefix("file:")) {
            return fetcher.local(&self.project.directory().join(path), checksum);
        }
        let load = || Npmrc::load(&self.project.directory(), fetcher.job.skip);
        let npmrc = self
            .npmrc
            .get_or_init(load)
            .as_ref()
            .map_err(Error::clone)?;
        if let Some(file) = fetcher.cached([npmrc.cache_path(checksum)], checksum) {
            return Ok(file);
        }
        let name = entry
            .name
            .as_deref()
            .or(split_key(key).map(|(_, name)| name))
            .unwrap_or_default();
        let download =
            |url: &str| fetcher.download(url, npmrc.authorization(name, url).as_deref(), checksum);
        if let Some(resolved) = entry.resolved() {
            return download(&npmrc.locate(name, resolved));
        }
        let (registry, version) = (
            npmrc.registry(name),
            entry.version.as_deref().unwrap_or_default(),
        );
        let unscoped = name.rsplit('/').next().unwrap_or_default();
        let missing = match download(&format!("{registry}/{name}/-/{unscoped}-{version}.tgz")) {
            Err(error) if status_of(&error) == Some(404) => error,
            other => return other,
        };
        // A registry that keeps its archives elsewhere says so in the package's document.
        let url = format!("{registry}/{}", name.replace('/', "%2f"));
        let document = fetcher.text(&url, npmrc.authorization(name, &url).as_deref());
        let document: Option<Value> = document
            .ok()
            .and_then(|text| serde_json::from_str(&text).ok());
        match document.unwrap_or_default()["versions"][version]["dist"]["tarball"].as_str() {
            Some(url) => download(url),
            None => Err(missing),
        }
    }

    /// The programs of the package at `key`. `manifest` is its `package.json`, if that was needed.
    fn programs(&self, key: &str, manifest: Option<&Value>) -> Vec<(String, String)> {
        let entries = &self.lock.entries;
        let member = entries[key].resolved().filter(|_| entries[key].link);
        let entry = member
            .and_then(|member| entries.get(member))
            .unwrap_or(&entries[key]);
        let own_name = split_key(key).map_or(key, |(_, name)| name);
        match manifest.map_or(&entry.bin, |manifest| &manifest["bin"]) {
            Value::String(path) => vec![(own_name.to_owned(), path.clone())],
            Value::Object(programs) => (programs.iter())
                .filter_map(|(name, path)| Some((name.clone(), path.as_str()?.to_owned())))
                .collect(),
            _ => Vec::new(),
        }
    }

    /// Adds the links in `.bin`. Of two programs with one name, npm keeps the first.
    fn link_programs(
        &self,
        key: &str,
        manifest: Option<&Value>,
        layout: &mut CellDraft<'_>,
    ) -> Result<()> {
        let Some((directory, package)) = split_key(key) else {
            return Ok(());
        };
        for (name, path) in self.programs(key, manifest) {
            let names: Vec<&str> = path
                .split('/')
                .filter(|name| !matches!(*name, "" | "."))
                .collect();
            let path = &names.join("/");
            self.project.check_path(&name)?;
            self.project.check_path(path)?;
            let name = name.rsplit('/').next().unwrap_or_default();
            let link = Path::new(directory).join(".bin").join(name);
            let program = Path::new(key).join(path);
            let file = layout.package_file(&program);
            if layout.has_own(&link) || (file.is_none() && !self.links.contains_key(key)) {
                continue;
            }
            layout.add_link(link, Path::new("..").join(package).join(path));
            if let Some((kind, real)) = file
                && let Some(content) = as_program(kind, &real)?
            {
                layout.add_file(program, content, true);
            }
        }
        Ok(())
    }

    /// For a lockfile of version 1, the `package.json` of each package.
    fn manifests(&self, stored: &[&Part]) -> BTreeMap<&str, Value> {
        let mut manifests = BTreeMap::new();
        for ((key, _), part) in self
            .origins
            .iter()
            .zip(stored)
            .filter(|_| self.lock.lacks_details)
        {
            let bytes = fs::read(part.root().join("package.json")).unwrap_or_default();
            let mut manifest: Value = serde_json::from_slice(&bytes).unwrap_or_default();
            if manifest["bin"].is_null()
                && let Some(programs) = programs_in_directory(&manifest, part)
            {
                manifest["bin"] = programs;
            }
            manifests.insert(key.as_str(), manifest);
        }
        manifests
    }

    fn add_writable_directories(&self, directory: &str, layout: &mut CellDraft<'_>) {
        for name in WRITABLE {
            let link = Path::new(directory).join(name);
            let target = layout.writable_directory(&link);
            layout.local.push(link.clone());
            layout.add_link(link, target);
        }
    }
}

impl Plan for Modules<'_> {
    fn packages(&self) -> &[Package] {
        &self.packages
    }

    /// It names the checkout, so that no two share the writable directories.
    fn settings(&self) -> String {
        let describe = |(key, entry): (&String, &Entry)| {
            let flags = (entry.optional, entry.has_install_script, entry.in_bundle);
            format!("{key:?} {} {flags:?}", entry.bin)
        };
        let entries: Vec<String> = self.lock.entries.iter().map(describe).collect();
        let Project {
            seen_at, lockfile, ..
        } = self.project;
        format!(
            "{:?}",
            (
                seen_at,
                lockfile,
                &self.links,
                self.lock.lacks_details,
                entries
            )
        )
    }

    fn fetch(&self, at: usize, fetcher: &Fetcher<'_>, writer: &mut PackageWriter) -> Result<()> {
        match &self.origins[at] {
            (key, Origin::Archive(checksum)) => {
                unpack_archive(&self.archive(key, checksum, fetcher)?, fetcher, writer)
            }
            (_, Origin::Git { urls, commit }) => {
                fetcher.with_commit(urls, commit, |tree, transaction| {
                    for (path, node) in tree.iter() {
                        if let Node::File(blob) = node {
                            writer.add(
                                path,
                                blob.executable,
                                blob.size,
                                &transaction.read(*blob)?[..],
                            )?;
                        }
                    }
                    Ok(())
                })
            }
        }
    }

    fn lay_out<'p>(&self, stored: &[&'p Part], layout: &mut CellDraft<'p>) -> Result<()> {
        let entries = &self.lock.entries;
        let manifests = self.manifests(stored);
        let unsupported = manifests.iter().filter(|(key, manifest)| {
            entries[**key].optional
                && !platform::is_supported(&manifest["os"], &manifest["cpu"], &manifest["libc"])
        });
        let left_out = platform::left_out(entries, unsupported.map(|(key, _)| *key).collect());
        let mut with_scripts = BTreeSet::new();
        for (((key, origin), package), part) in self.origins.iter().zip(&self.packages).zip(stored)
        {
            if left_out.contains(key.as_str()) {
                continue;
            }
            layout.place(key, part, "");
            let scripts = manifests
                .get(key.as_str())
                .map_or(&Value::Null, |manifest| &manifest["scripts"]);
            let has_script = ["preinstall", "install", "postinstall"]
                .iter()
                .any(|name| scripts.get(name).is_some());
            if entries[key].has_install_script || has_script || needs_preparing(origin, part) {
                with_scripts.insert(package.label.clone());
            }
        }
        for (key, member) in &self.links {
            layout.add_link(key.into(), member.clone());
            layout.local.push(key.into());
        }
        let mut tops = BTreeSet::from([NODE_MODULES]);
        for key in entries
            .keys()
            .filter(|key| self.project.check_path(key).is_ok())
        {
            self.link_programs(key, manifests.get(key.as_str()), layout)?;
            if !is_nested(key) && !left_out.contains(key.as_str()) {
                tops.extend(split_key(key).map(|(directory, _)| directory));
            }
        }
        for directory in tops {
            self.add_writable_directories(directory, layout);
        }
        layout.warn_of_builds(
            &with_scripts,
            "have install scripts, which were not run",
            "if one needs its script, run `npm rebuild NAME`",
        );
        Ok(())
    }
}

/// Whether the package at `key` is in another package's archive. npm marks the project's own
/// `bundleDependencies` in the same way, and those have to be fetched.
fn comes_with_its_parent(entries: &Entries, key: &str) -> bool {
    let is_archive = |above: &str| {
        split_key(above).is_some() && entries.get(above).is_some_and(|entry| !entry.in_bundle)
    };
    entries[key].in_bundle
        && Path::new(key)
            .ancestors()
            .filter_map(Path::to_str)
            .any(is_archive)
}

/// The programs that `directories.bin` stands for in a `package.json`.
fn programs_in_directory(manifest: &Value, part: &Part) -> Option<Value> {
    let directory = manifest["directories"]["bin"]
        .as_str()?
        .trim_start_matches("./");
    let names = part
        .list(Path::new(directory))
        .filter_map(|name| name.to_str());
    let visible = names.filter(|name| !name.starts_with('.'));
    Some(
        visible
            .map(|name| (name, format!("{directory}/{name}")))
            .collect(),
    )
}

/// Whether the package at `key` lies inside another package.
fn is_nested(key: &str) -> bool {
    key.split('/').filter(|name| *name == NODE_MODULES).count() > 1
}

fn origin(entry: &Entry) -> Option<Origin> {
    let resolved = entry.resolved().unwrap_or_default();
    if !resolved.starts_with("git") && !resolved.starts_with("bitbucket:") {
        return entry.checksum().map(Origin::Archive);
    }
    // The `integrity` of a Git package is that of an archive that npm packed on one machine.
    let (url, commit) = resolved.rsplit_once('#')?;
    if commit.len() != 40 || !commit.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    let mut url = url.trim_start_matches("git+").to_owned();
    let mut urls = Vec::new();
    for (short, host) in [
        ("github:", "github.com"),
        ("gitlab:", "gitlab.com"),
        ("bitbucket:", "bitbucket.org"),
    ] {
        let over_ssh = format!("ssh://git@{host}/");
        if let Some(path) = url.strip_prefix(short) {
            url = format!("{over_ssh}{path}.git");
        }
        // npm writes the SSH address of these hosts, and tries HTTPS first.
        urls.extend(
            url.strip_prefix(&over_ssh)
                .map(|path| format!("https://{host}/{path}")),
        );
    }
    urls.push(url);
    let commit = commit.to_owned();
    Some(Origin::Git { urls, commit })
}

/// Whether npm would build the package before it packs it.
fn needs_preparing(origin: &Origin, part: &Part) -> bool {
    if !matches!(origin, Origin::Git { .. }) {
        return false;
    }
    let bytes = fs::read(part.root().join("package.json")).unwrap_or_default();
    let manifest: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    ["prepare", "prepack"]
        .iter()
        .any(|name| manifest["scripts"].get(name).is_some())
}

/// npm drops the top directory, whatever its name, and turns `.gitignore` into `.npmignore`.
fn unpack_archive(archive: &File, fetcher: &Fetcher<'_>, writer: &mut PackageWriter) -> Result<()> {
    let mut ignore_files = BTreeSet::new();
    unpack::tar(archive, fetcher.job, |file| {
        let mut path: PathBuf = normalise(&file.path).iter().skip(1).collect();
        if path.ends_with(".npmignore") {
            ignore_files.insert(path.clone());
        } else if path.ends_with(".gitignore") {
            path.set_file_name(".npmignore");
            if ignore_files.contains(&path) {
                return Ok(());
            }
        }
        if path.as_os_str().is_empty() {
            return Ok(());
        }
        writer.add(&path, file.executable, file.size, file.content)
    })
}

/// The content for a copy of a program that could not run as it is: one that is not executable, or
/// whose `#!` line ends in CRLF.
fn as_program(kind: Kind, real: &Path) -> Result<Option<Vec<u8>>> {
    let read = || -> std::io::Result<_> {
        let mut file = File::open(real)?;
        let mut content = Vec::new();
        (&mut file).take(2048).read_to_end(&mut content)?;
        let line_end = memchr::memchr(b'\n', &content).filter(|_| content.starts_with(b"#!"));
        match line_end.filter(|&end| content[end - 1] == b'\r') {
            Some(end) => _ = content.remove(end - 1),
            None if kind == Kind::Executable => return Ok(None),
            None => {}
        }
        file.read_to_end(&mut content)?;
        Ok(Some(content))
    };
    read().context(|| format!("cannot read {}", real.display()))
}
