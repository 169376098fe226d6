//! The directory that a growth query asks about.

use foldhash::HashSet;

use crate::base::path;
use crate::engine::catalog::key;
use crate::engine::catalog::view::CatalogView;

/// A directory whose growth is wanted. It is the start of a view, or a deleted directory beneath that.
pub struct GrowthDir<'a> {
    pub view: &'a CatalogView,
    /// The directory's key in the view's catalog.
    pub key: Vec<u8>,
    /// The path that answers show, which may go through symbolic links.
    pub display_path: Vec<u8>,
    pub real_path: Vec<u8>,
    /// The number of levels that the directory lies below the path that the query named.
    pub depth: u32,
    /// The keys of the directories that the viewer may not list, or that another start covers.
    hidden_dirs: HashSet<Vec<u8>>,
}

impl<'a> GrowthDir<'a> {
    pub fn at_start(view: &'a CatalogView, forbidden_dirs: HashSet<Vec<u8>>) -> Self {
        Self {
            view,
            key: view.start_key.clone(),
            display_path: view.start.path.clone(),
            real_path: view.start.real_path.clone(),
            depth: view.start.depth,
            hidden_dirs: forbidden_dirs.into_iter().chain(view.skipped_dir_keys()).collect(),
        }
    }

    pub fn deleted(
        view: &'a CatalogView,
        relative_path: &[u8],
        forbidden_dirs: HashSet<Vec<u8>>,
    ) -> Self {
        let display_path = path::join(&view.start.path, relative_path);
        let relative_key =
            key::path_to_dir_key(&display_path, &view.start.path).unwrap_or_default();
        Self {
            key: [&view.start_key[..], &relative_key].concat(),
            display_path,
            real_path: path::join(&view.start.real_path, relative_path),
            depth: 0,
            ..Self::at_start(view, forbidden_dirs)
        }
    }

    /// Returns whether the subdirectory with this relative key must be left out of the answer.
    pub fn is_hidden(&self, relative_key: &[u8]) -> bool {
        let full_key = [&self.key[..], relative_key].concat();
        key::self_and_ancestors(&full_key).any(|dir| self.hidden_dirs.contains(dir))
    }
}
