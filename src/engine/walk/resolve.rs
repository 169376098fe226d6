//! Follows each request's path to what it names, on threads that may be left behind if they hang.

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxFlags};

use super::context::describe;
use super::coverage::unentered_mounts;
use super::mounts::{Mount, Mounts};
use super::{
    Crew, Disk, Guard, Hand, Job, MountsBelow, Request, Root, Tree, Viewer, Volume, automount,
    subvolume, watchdog,
};
use crate::base::path;
use crate::query::{Fields, Kind, QueryError};

/// The error is the reason why the path cannot be reached.
pub type Outcome = Result<Resolution, String>;

pub enum Resolution {
    /// The request names nothing here.
    Nothing,
    Found(Found),
    /// The path leads through this automount point, where nothing is mounted yet.
    Automount(Vec<u8>),
    /// Another node reads it. The viewer could not see these mount points beneath the root.
    Deferred {
        private_mounts: Vec<Vec<u8>>,
    },
}

pub struct Found {
    pub path: Vec<u8>,
    pub real: Vec<u8>,
    pub kind: Kind,
    pub device: u64,
    mount_id: Option<u64>,
    is_in_snapshot: bool,
    /// The mount points beneath it that the viewer could not see for themselves.
    pub private_mounts: Vec<Vec<u8>>,
}

impl Found {
    fn at(given: &[u8]) -> io::Result<Self> {
        let real = std::fs::canonicalize(path::as_std(given))?.into_os_string().into_vec();
        // A root, or a path on the local command line, is meant, so here an automount is set off.
        // If this fails, the next call gives the reason.
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        drop(fs::open(&real[..], flags, Mode::empty()));
        let (kind, attributes) = Disk::new().stat(None, &CString::new(&real[..])?, Fields::NONE)?;
        let mount = fs::statx(CWD, &real[..], AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID)?;
        let has_mount_id = mount.stx_mask & StatxFlags::MNT_ID.bits() != 0;
        Ok(Self {
            path: given.to_vec(),
            real,
            kind,
            device: attributes.device,
            mount_id: has_mount_id.then_some(mount.stx_mnt_id),
            is_in_snapshot: false,
            private_mounts: Vec::new(),
        })
    }

    pub fn mount<'a>(&self, mounts: &'a Mounts) -> Option<&'a Mount> {
        mounts.holding(&self.real, self.mount_id)
    }

    /// A number that is equal for two paths if a walk can go from the one to the other.
    ///
    /// The device number will not do. Each btrfs subvolume has its own, and an overlay gives a
    /// file that of its layer. A read-only snapshot keeps its own, since no walk enters it.
    pub fn file_system(&self, mounts: &Mounts) -> u64 {
        match self.mount(mounts) {
            Some(_) if self.is_in_snapshot => self.device,
            Some(mount) if mount.is_btrfs() || self.kind != Kind::Dir => mount.device_number(),
            _ => self.device,
        }
    }

    pub fn volume(&self, mounts: &Mounts) -> Volume {
        Volume::of(self.mount(mounts), &self.real, self.file_system(mounts))
    }
}

/// Resolves the requests within `roots`. It replaces `mounts` if that has mounted something.
pub fn resolve_all(
    requests: &[Request],
    roots: &[&Root],
    mounts: &mut Arc<Mounts>,
    deadline: Option<Instant>,
) -> Result<Vec<Outcome>, QueryError> {
    let unanswered = requests.iter().map(|_| Err(watchdog::NOT_RESPONDING.into()));
    let resolver = Arc::new(Resolver {
        requests: requests.to_vec(),
        areas: requests.iter().map(|request| request.area(mounts).into()).collect(),
        real_roots: roots.iter().map(|root| root.real.clone()).collect(),
        mounts: mounts.clone(),
        outcomes: Mutex::new(unanswered.collect()),
    });
    let mut crew = Crew::new(resolver.clone());
    crew.push((0..requests.len()).filter(|&task| !watchdog::is_hung(&resolver.areas[task])))?;
    while !crew.wait(deadline) && deadline.is_none_or(|deadline| Instant::now() < deadline) {}
    let outcomes = std::mem::take(&mut *resolver.outcomes.lock());

    let is_on_a_new_mount = |outcome: &Outcome| match outcome {
        Ok(Resolution::Found(found)) => found.mount(mounts).is_none_or(Mount::is_automount_point),
        _ => false,
    };
    if outcomes.iter().any(is_on_a_new_mount) {
        *mounts = Arc::new(Mounts::read().unwrap_or_default());
    }
    Ok(outcomes)
}

struct Resolver {
    requests: Vec<Request>,
    /// For each request, what is given up on if it hangs.
    areas: Vec<Arc<[u8]>>,
    real_roots: Vec<Vec<u8>>,
    mounts: Arc<Mounts>,
    outcomes: Mutex<Vec<Outcome>>,
}

impl Job for Resolver {
    type Task = usize;
    type Scratch = ();

    fn scratch(&self) {}

    fn area<'a>(&'a self, task: &'a usize) -> &'a [u8] {
        &self.areas[*task]
    }

    fn work(&self, task: usize, (): &mut (), hand: &Hand<Self>) {
        let request = &self.requests[task];
        hand.watch.go_to(&self.areas[task], request.target());
        let outcome = hand.watch.call(|| {
            let mut resolution = self.resolve(request)?;
            if let Resolution::Found(found) = &mut resolution {
                self.examine(found, request.viewer.as_deref());
            }
            Ok(resolution)
        });
        if let Some(slot) = self.outcomes.lock().get_mut(task) {
            *slot = outcome.map_err(|error: io::Error| describe(&error));
        }
    }
}

impl Resolver {
    fn resolve(&self, request: &Request) -> io::Result<Resolution> {
        let viewer = request.viewer.as_deref();
        let Some(root) = &request.root else {
            return match find(&request.path, viewer) {
                Err(error) if request.position.is_some() && is_absent(&error) => {
                    Ok(Resolution::Nothing)
                }
                found => found.map(Resolution::Found),
            };
        };
        if !root.is_in(&self.mounts) {
            return Ok(Resolution::Nothing);
        }
        if request.is_deferred && !request.is_on_a_mount_below(&self.mounts) {
            return Ok(self.defer(root, viewer));
        }
        if request.is_background && automount::first_on_the_way(&root.path, &self.mounts).is_some()
        {
            return Ok(Resolution::Nothing);
        }
        // A root that the viewer cannot get to is none for them: even its name may be private.
        if path::is_within(request.target(), &root.path) && is_closed(root, viewer) {
            return Ok(Resolution::Nothing);
        }
        if request.position.is_none() || root.path == request.target() {
            return find(request.target(), viewer).map(Resolution::Found);
        }
        self.resolve_part_of(root, request)
    }

    /// Resolves a path that is not spelt as the root or as a directory above it.
    fn resolve_part_of(&self, root: &Root, request: &Request) -> io::Result<Resolution> {
        let given = &request.path;
        let viewer = request.viewer.as_deref();
        let automount = automount::first_on_the_way(given, &self.mounts);
        if let Some(point) = automount.filter(|point| !path::is_within(&root.real, point)) {
            let may_see_it = viewer.is_none_or(|viewer| viewer.reach(&point).is_ok());
            return Ok(match path::below(&point, &root.real) {
                Some(relative) if may_see_it => {
                    Resolution::Automount(path::join(&root.path, relative))
                }
                _ => Resolution::Nothing,
            });
        }
        let is_spelt_within = path::is_within(given, &root.path);
        let found = match find(given, viewer) {
            Err(error) if !is_spelt_within || is_absent(&error) => return Ok(Resolution::Nothing),
            other => other?,
        };
        // Links may lead into a root, out of it, or to above it. A root that has nothing to do
        // with the path is left alone, in case it hangs.
        let is_related = is_spelt_within
            || path::is_within(&found.real, &root.real)
            || path::is_within(&root.real, &found.real);
        if !is_related || is_closed(root, viewer) {
            return Ok(Resolution::Nothing);
        }
        let top = Found::at(&root.path)?;
        if let Some(relative) = path::below(&top.real, &found.real) {
            return Ok(Resolution::Found(Found { path: path::join(&found.path, relative), ..top }));
        }
        let is_covered = path::is_within(&found.real, &top.real)
            && self.answers_for(&top, &found, request.mounts_below);
        Ok(if is_covered { Resolution::Found(found) } else { Resolution::Nothing })
    }

    /// Whether the root at `top` is the one to answer for a path beneath it. A path on another
    /// mount goes to the deepest root above it.
    fn answers_for(&self, top: &Found, found: &Found, mounts_below: MountsBelow) -> bool {
        let (Some(own), Some(other)) = (top.mount(&self.mounts), found.mount(&self.mounts)) else {
            return found.device == top.device;
        };
        if own.id == other.id || other.is_bind_mount_within(own) {
            return true;
        }
        let is_deeper_root =
            |real: &Vec<u8>| real.len() > top.real.len() && path::is_within(&found.real, real);
        mounts_below != MountsBelow::Refuse
            && other.can_hold_files()
            && !self.real_roots.iter().any(is_deeper_root)
    }

    /// Adds what takes further calls to the file system.
    fn examine(&self, found: &mut Found, viewer: Option<&Viewer>) {
        let Some(holder) = found.mount(&self.mounts) else { return };
        if holder.is_btrfs() && found.kind == Kind::Dir {
            found.is_in_snapshot = subvolume::lies_in_read_only_one(&found.real, found.device);
        }
        if let Some(viewer) = viewer {
            found.private_mounts = self.private_mounts(holder, &found.real, viewer);
        }
    }

    /// It touches the root only if something is mounted in it that the viewer may be told of.
    fn defer(&self, root: &Root, viewer: Option<&Viewer>) -> Resolution {
        let Some(holder) = self.mounts.showing(&root.real) else { return Resolution::Nothing };
        if unentered_mounts(&self.mounts, holder, &root.real).is_empty() {
            return Resolution::Nothing;
        }
        match viewer {
            None => Resolution::Deferred { private_mounts: Vec::new() },
            Some(viewer) if viewer.reach(&root.path).is_err() => Resolution::Nothing,
            Some(viewer) => Resolution::Deferred {
                private_mounts: self.private_mounts(holder, &root.real, viewer),
            },
        }
    }

    /// The mount points beneath `real` that the viewer could not see for themselves.
    fn private_mounts(&self, holder: &Mount, real: &[u8], viewer: &Viewer) -> Vec<Vec<u8>> {
        let unentered = unentered_mounts(&self.mounts, holder, real);
        let mut private = Vec::new();
        for mount in &unentered {
            // The directories of a mount that is not entered are not looked at, so what is
            // mounted on those cannot be shown to be visible.
            let is_nested = unentered
                .iter()
                .any(|outer| outer.id != mount.id && path::is_within(&mount.point, &outer.point));
            if is_nested || !may_list_down_to(&mount.point, real, viewer) {
                private.push(mount.point.clone());
            }
        }
        private
    }
}

fn find(given: &[u8], viewer: Option<&Viewer>) -> io::Result<Found> {
    if let Some(viewer) = viewer {
        viewer.reach(given)?;
    }
    Found::at(given)
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn is_closed(root: &Root, viewer: Option<&Viewer>) -> bool {
    let is_denied = |error: io::Error| error.kind() == io::ErrorKind::PermissionDenied;
    viewer.is_some_and(|viewer| viewer.reach(&root.path).is_err_and(is_denied))
}

/// Whether the viewer may list `top` and each directory between it and the entry at `real`.
fn may_list_down_to(real: &[u8], top: &[u8], viewer: &Viewer) -> bool {
    let mut dir = top.to_vec();
    for name in path::components(path::below(real, top).unwrap_or_default()) {
        let Ok(c_path) = CString::new(&dir[..]) else { return false };
        let Ok((_, attributes)) = Disk::new().stat(None, &c_path, Fields::ALL) else {
            return false;
        };
        if !viewer.may_list(&Guard::at(&dir, &attributes)) {
            return false;
        }
        path::push(&mut dir, name);
    }
    true
}
