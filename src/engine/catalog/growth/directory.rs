//! The directory that a growth query asks about.

use foldhash::HashSet;

use crate::base::path;
use crate::engine::catalog::key;
use crate::engine::catalog::view::CatalogView;

/// A directory whose growth is wanted. It is the start of a view, or a deleted directory beneath that.
pub struct GrowthQueryDir<'a> {
    pub view: &'a CatalogView,
    /// The directory's key in the view's catalog.
    pub dir_key: Vec<u8>,
    /// The path that answers show, which may go through symbolic links.
    pub display_path: Vec<u8>,
    pub real_path: Vec<u8>,
    /// The number of levels that the directory lies below the path that the query named.
    pub depth_below_query_path: u32,
    /// The keys of the directories that the viewer may not list, or that another start covers.
    forbidden_or_skipped_dirs: HashSet<Vec<u8>>,
}

impl<'a> GrowthQueryDir<'a> {
    pub fn for_view_start_dir(view: &'a CatalogView, forbidden_dirs: HashSet<Vec<u8>>) -> Self {
        Self {
            view,
            dir_key: view.start_dir_key.clone(),
            display_path: view.start_dir.display_path.clone(),
            real_path: view.start_dir.real_path.clone(),
            depth_below_query_path: view.start_dir.depth_below_queried_path,
            forbidden_or_skipped_dirs: forbidden_dirs
                .into_iter()
                .chain(view.skipped_dir_keys())
                .collect(),
        }
    }

    pub fn for_deleted_dir(
        view: &'a CatalogView,
        relative_path: &[u8],
        forbidden_dirs: HashSet<Vec<u8>>,
    ) -> Self {
        let display_path = path::join(&view.start_dir.display_path, relative_path);
        let relative_key =
            key::path_to_dir_key(&display_path, &view.start_dir.display_path).unwrap_or_default();
        Self {
            dir_key: [&view.start_dir_key[..], &relative_key].concat(),
            display_path,
            real_path: path::join(&view.start_dir.real_path, relative_path),
            depth_below_query_path: 0,
            ..Self::for_view_start_dir(view, forbidden_dirs)
        }
    }

    /// Returns whether the subdirectory with this relative key must be left out of the answer.
    pub fn is_subdir_forbidden_or_skipped(&self, relative_key: &[u8]) -> bool {
        let full_key = [&self.dir_key[..], relative_key].concat();
        key::self_and_ancestors(&full_key).any(|dir| self.forbidden_or_skipped_dirs.contains(dir))
    }
}
