//! Describes what a screen of the browser shows: which files it covers, and how it divides them.

use crate::query::Expr;

/// The subject of one screen.
#[derive(Clone, PartialEq)]
pub enum Place {
    /// The disks of all nodes, as `glance df` lists them.
    Disks,
    /// The roots that lie on one disk.
    DiskRoots(Disk),
    /// The causes of one disk's used space, as `glance df --why` lists them.
    DiskCauses(Disk),
    Usage {
        selection: Selection,
        view: View,
    },
    /// The entries whose names match a pattern of `glance find`.
    Search {
        selection: Selection,
        pattern: String,
    },
}

impl Place {
    /// Returns the view, if the screen shows usage or growth.
    pub fn view(&self) -> Option<View> {
        match self {
            Self::Usage { view, .. } => Some(*view),
            _ => None,
        }
    }

    pub fn shows_growth(&self) -> bool {
        matches!(self.view(), Some(View::Growth | View::GrowthByNode))
    }
}

/// How a screen divides its files into rows.
#[derive(Clone, Copy, PartialEq)]
pub enum View {
    Directory,
    Owner,
    Type,
    Age,
    Growth,
    Node,
    GrowthByNode,
}

impl View {
    /// The views that have a tab, in the order of their number keys.
    pub const TABS: [Self; 6] =
        [Self::Directory, Self::Owner, Self::Type, Self::Age, Self::Growth, Self::Node];

    /// Returns the position of the tab that is highlighted in this view.
    pub fn tab_index(self) -> usize {
        let tab = if self == Self::GrowthByNode { Self::Growth } else { self };
        Self::TABS.iter().position(|&view| view == tab).unwrap_or_default()
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Directory => "Directory",
            Self::Owner => "Owner",
            Self::Type => "Type",
            Self::Age => "Age",
            Self::Growth | Self::GrowthByNode => "Growth",
            Self::Node => "Node",
        }
    }
}

/// The files that a screen covers. Each row that the user opens narrows the selection.
#[derive(Clone, Default, PartialEq)]
pub struct Selection {
    /// The absolute paths to look under. If there are none, the selection covers all roots.
    pub paths: Vec<Vec<u8>>,
    /// The names of the nodes to ask. If there are none, all that `--node` allows are asked.
    pub nodes: Vec<String>,
    pub filters: Vec<Filter>,
    /// The paths at which other disks begin. They are left out while the user explores one disk.
    pub other_disk_paths: Vec<Vec<u8>>,
}

impl Selection {
    /// Returns the selection of all roots of one node.
    pub fn on_node(node: &str) -> Self {
        Self { nodes: vec![node.into()], ..Self::default() }
    }

    /// Returns the selection's node, if it has exactly one.
    pub fn single_node(&self) -> Option<&String> {
        match &self.nodes[..] {
            [node] => Some(node),
            _ => None,
        }
    }

    /// Returns the selection's path, if it has exactly one.
    pub fn single_path(&self) -> Option<&[u8]> {
        match &self.paths[..] {
            [path] => Some(path),
            _ => None,
        }
    }

    pub fn with_path(&self, path: &[u8]) -> Self {
        Self { paths: vec![path.to_vec()], ..self.clone() }
    }
}

/// The condition that keeps a selection within one owner, type or age.
#[derive(Clone, PartialEq)]
pub struct Filter {
    /// The words that stand for the condition in the title, such as `owner alice`.
    pub description: Vec<u8>,
    pub condition: Expr,
}

/// One file system of one node, with the figures of its row in `glance df`.
#[derive(Clone, Default, PartialEq)]
pub struct Disk {
    pub node: String,
    /// The other nodes that have a shared file system at the same mount point, which may be this one.
    pub other_nodes: Vec<String>,
    /// The mount point or, until the figures have been loaded, any path on the file system.
    pub mount: Vec<u8>,
    pub file_system_type: Vec<u8>,

    pub size: Option<f64>,
    pub used: Option<f64>,
    pub available: Option<f64>,
    pub percent_of_bytes: Option<f64>,
    pub percent_of_inodes: Option<f64>,
    pub bytes_per_day: Option<f64>,
    pub days_left: Option<f64>,
}

impl Disk {
    /// Returns whether a greater share of the inodes is in use than of the bytes.
    pub fn are_inodes_fuller(&self) -> bool {
        self.percent_of_inodes > self.percent_of_bytes
    }

    /// Returns the percentage in use of the bytes or of the inodes, whichever is greater.
    pub fn fullness_percent(&self) -> f64 {
        self.percent_of_bytes.unwrap_or(0.0).max(self.percent_of_inodes.unwrap_or(0.0))
    }
}
