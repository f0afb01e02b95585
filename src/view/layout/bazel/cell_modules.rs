//! The cells, as the Bazel modules that their own `MODULE.bazel` files describe.

use std::collections::BTreeMap;
use std::path::Path;

use super::module_file::{self, FILE_NAME, Module, ModuleFile};
use crate::view::layout::Project;

pub(super) struct CellModules<'a> {
    /// The cell that is each module, by the module's name.
    pub(super) providers: BTreeMap<String, &'a str>,
    files: BTreeMap<&'a str, ModuleFile>,
    /// The cells that the root module names.
    named: Vec<&'a str>,
}

impl<'a> CellModules<'a> {
    pub(super) fn read(project: &'a Project<'_>, root_text: &str) -> Self {
        let (mut providers, mut files) = (BTreeMap::new(), BTreeMap::new());
        for (name, tree) in &project.cells {
            let path = tree.and_then(|tree| tree.real_path(Path::new(FILE_NAME)));
            let text = path.as_deref().map(module_file::read).unwrap_or_default();
            files.insert(name.as_str(), ModuleFile::parse(&text));
            providers.insert(name.to_string(), name.as_str());
        }
        let (named, others): (Vec<&str>, Vec<&str>) = files.keys().partition(|cell| {
            let quoted = [format!("\"{cell}\""), format!("'{cell}'")];
            quoted.iter().any(|name| root_text.contains(name))
        });
        // Of two cells that are the same module, the one that the root module names wins.
        for &cell in named.iter().chain(&others) {
            if let Some(module) = &files[cell].module {
                providers.entry(module.name.clone()).or_insert(cell);
            }
        }
        Self {
            providers,
            files,
            named,
        }
    }

    /// The dependencies of the cells in use, and then the names that those cells give themselves.
    ///
    /// A cell is in use if the root module names it, or a cell in use depends on it. Any other must
    /// not make Bazel fetch anything.
    pub(super) fn wanted(&self) -> Vec<Module> {
        let (mut wanted, mut own_names) = (Vec::new(), Vec::new());
        let mut used = self.named.clone();
        let mut next = 0;
        while let Some(&cell) = used.get(next) {
            next += 1;
            let file = &self.files[cell];
            own_names.extend(file.module.clone());
            for module in &file.dependencies {
                if module.dev_dependency {
                    continue;
                }
                if let Some(provider) = self.providers.get(&module.name)
                    && !used.contains(provider)
                {
                    used.push(provider);
                }
                wanted.push(module.clone());
            }
        }
        wanted.extend(own_names);
        wanted
    }
}
