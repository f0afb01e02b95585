//! Where an event happened, in a form that outlasts the renaming or removal of its directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::stubs::{Answer, StubLookup};
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::table::{InodeTable, Link, Name, TOP};

#[derive(Clone, PartialEq)]
pub(crate) struct Location {
    /// From the top of the view down, each with its node if the kernel knew it then.
    directories: Arc<[(Name, Option<Ino>)]>,
    name: Name,
}

impl Location {
    pub(crate) fn of(table: &InodeTable, link: &Link) -> Option<Self> {
        let named = table
            .ancestors(link.parent)
            .take_while(|&(ino, _)| ino != TOP);
        let steps = named.map(|(ino, link)| Some((Arc::clone(&link?.name), Some(ino))));
        let mut directories: Vec<_> = steps.collect::<Option<_>>()?;
        directories.reverse();
        Some(Self {
            directories: directories.into(),
            name: Arc::clone(&link.name),
        })
    }

    /// The location of a path that starts at the top of the view.
    pub(crate) fn at(table: &InodeTable, path: &Path) -> Option<Self> {
        let mut directories = Vec::new();
        let mut at = Some(TOP);
        for name in path.parent()? {
            at = at.and_then(|parent| table.child(parent, name));
            at = at.filter(|&ino| table.is_directory(ino));
            directories.push((name.into(), at));
        }
        Some(Self {
            directories: directories.into(),
            name: path.file_name()?.into(),
        })
    }

    /// The name in its directory, if the kernel knew that directory.
    pub(crate) fn link(&self) -> Option<Link> {
        let parent = self.directories.last().map_or(Some(TOP), |last| last.1)?;
        Some(Link::new(parent, &self.name))
    }

    /// The path that leads here now. For each directory that is gone, it adds one of `stubs`.
    pub(super) fn reach(
        &self,
        table: &InodeTable,
        stubs: &mut Vec<StubLookup>,
    ) -> Option<(PathBuf, Link)> {
        let mut steps = self.directories.iter().enumerate().rev();
        let deepest_named = steps
            .find_map(|(index, (_, ino))| Some((index + 1, (*ino)?, table.view_path((*ino)?)?)));
        let (depth, mut parent, mut path) = deepest_named.unwrap_or((0, TOP, PathBuf::new()));
        for (name, known) in &self.directories[depth..] {
            path.push(&**name);
            if let Some(ino) = *known {
                table.get(ino).ok()?;
                let answer = Answer::Present {
                    is_directory: true,
                    node: Some(ino),
                };
                stubs.push(StubLookup::on_the_way(Link::new(parent, name), answer));
                parent = ino;
            } else {
                parent = table
                    .child(parent, name)
                    .filter(|&ino| table.is_directory(ino))?;
            }
        }
        path.push(&*self.name);
        Some((path, Link::new(parent, &self.name)))
    }
}
