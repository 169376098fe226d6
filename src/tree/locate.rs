//! From a node's roots and a query's paths to the places where a walk starts.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxFlags};

use super::mounts::{Mount, Mounts};
use super::overlap::{self, Candidate};
use super::survey::describe;
use super::{Crew, Disk, Hand, Job, Start, Tree, Viewer, Volume, watchdog};
use crate::query::{Fields, Kind, Pattern, Problem, QueryError, path};

const WITHOUT_SUBVOLUMES: [&str; 10] =
    ["ext2", "ext3", "ext4", "xfs", "tmpfs", "overlay", "f2fs", "squashfs", "vfat", "exfat"];

/// A tree that a node answers for.
#[derive(Clone, Debug)]
pub struct Root {
    pub path: Vec<u8>,
    /// Where its symbolic links led when the node started.
    pub real: Vec<u8>,
    /// Unknown if the root could not be reached then.
    pub volume: Option<Volume>,
}

/// One path of a query within one root. Without a root, any path will do.
#[derive(Clone)]
pub struct Request {
    pub root: Option<Root>,
    pub path: Vec<u8>,
    /// The path's position in the plan. A plan with no paths asks for each root as one.
    pub position: Option<u32>,
    /// Whom it is for, unless they see everything.
    pub viewer: Option<Arc<Viewer>>,
}

impl Request {
    /// The deeper of the path and the root, going by their spelling.
    fn target(&self) -> &[u8] {
        match &self.root {
            Some(root) if path::is_within(&root.path, &self.path) => &root.path,
            _ => &self.path,
        }
    }

    fn area(&self) -> &[u8] {
        let root = self.root.as_ref().filter(|root| path::is_within(self.target(), &root.path));
        root.map_or(&self.path, |root| &root.path)
    }
}

#[derive(Default)]
pub struct Located {
    pub starts: Vec<Arc<Start>>,
    pub problems: BTreeSet<Problem>,
    /// The positions of the paths that exist, or that may.
    pub found: BTreeSet<u32>,
}

/// Whether `at`, or a directory between it and `top`, is excluded.
pub fn is_excluded(excludes: &[Pattern], at: &[u8], top: &[u8]) -> bool {
    let ancestors = std::iter::successors(Some(at), |at| Some(path::ancestor(at, 1)));
    let mut beneath_top = ancestors.take_while(|at| at.len() > top.len().max(1));
    beneath_top
        .any(|at| excludes.iter().any(|pattern| pattern.matches(at, &at[path::name_offset(at)..])))
}

pub fn locate(
    requests: &[Request],
    excludes: &[Pattern],
    deadline: Option<Instant>,
) -> Result<Located, QueryError> {
    let outcomes = resolve_all(requests, deadline)?;
    // Read second, since resolving a path may have mounted what it names.
    let mounts = Mounts::read().unwrap_or_default();
    let (mut located, mut candidates) = (Located::default(), Vec::new());
    for (request, outcome) in requests.iter().zip(outcomes) {
        match outcome {
            Ok(None) => continue,
            Ok(Some(found)) if is_excluded(excludes, &found.path, request.area()) => continue,
            Ok(Some(found)) => candidates.push(found.candidate(request, &mounts)),
            Err(_)
                if request.viewer.is_some() && request.target() != request.path
                    || request.viewer.is_some() && request.position.is_none() =>
            {
                // Whether they may know the root's name cannot be told now.
                located.problems.insert(Problem {
                    path: b"a root".into(),
                    reason: "it cannot be reached".into(),
                });
            }
            Err(reason) => {
                located.problems.insert(Problem { path: request.target().to_vec(), reason });
            }
        }
        located.found.extend(request.position);
    }
    located.starts =
        overlap::arrange(candidates, &mounts, excludes).into_iter().map(Arc::new).collect();
    Ok(located)
}

/// Looks up what each of these paths holds. One that cannot be reached comes with the reason.
pub fn identify(paths: &[Vec<u8>]) -> Result<Vec<(Root, Option<String>)>, QueryError> {
    let requests: Vec<Request> = paths
        .iter()
        .map(|path| Request { root: None, path: path.clone(), position: None, viewer: None })
        .collect();
    let outcomes = resolve_all(&requests, None)?;
    let mounts = Mounts::read().unwrap_or_default();
    let root = |(path, outcome): (&Vec<u8>, Outcome)| match outcome {
        Ok(Some(Found { real, device, mount_id, .. })) => {
            let volume = Volume::of(mounts.holding(&real, mount_id), &real, device);
            (Root { path: path.clone(), real, volume: Some(volume) }, None)
        }
        unreached => {
            // A mount that hangs is still in the table, and may well be shared.
            let mount = mounts
                .holding(path, None)
                .filter(|mount| mount.origin().is_some() && unreached.is_err());
            let volume = mount.map(|mount| Volume::of(Some(mount), path, 0));
            (Root { path: path.clone(), real: path.clone(), volume }, unreached.err())
        }
    };
    Ok(paths.iter().zip(outcomes).map(root).collect())
}

/// `None` if the request names nothing here.
type Outcome = Result<Option<Found>, String>;

struct Found {
    path: Vec<u8>,
    real: Vec<u8>,
    kind: Kind,
    device: u64,
    mount_id: Option<u64>,
}

impl Found {
    fn at(given: &[u8]) -> io::Result<Self> {
        let real = std::fs::canonicalize(path::as_std(given))?.into_os_string().into_vec();
        // A path that is named outright is meant, so here an automount is set off.
        let _mounted =
            fs::open(&real[..], OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        let (kind, attributes) =
            Disk::new().stat(None, &std::ffi::CString::new(&real[..])?, Fields::NONE)?;
        let mount = fs::statx(CWD, &real[..], AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID)?;
        let mount_id =
            (mount.stx_mask & StatxFlags::MNT_ID.bits() != 0).then_some(mount.stx_mnt_id);
        Ok(Self { path: given.to_vec(), real, kind, device: attributes.device, mount_id })
    }

    fn candidate<'a>(self, request: &Request, mounts: &'a Mounts) -> Candidate<'a> {
        let Self { path, real, kind, device, mount_id } = self;
        let mount = mounts.holding(&real, mount_id);
        let file_system = mount.map_or("", |mount| &mount.file_system);
        let volume = Volume::of(mount, &real, device);
        let start = Start {
            depth: path::components(path::below(&path, &request.path).unwrap_or_default()).count()
                as u32,
            area: request.area().into(),
            has_plain_boundaries: WITHOUT_SUBVOLUMES.contains(&file_system),
            is_ext4: file_system == "ext4",
            is_remote: mount.is_some_and(Mount::is_remote),
            has_bind_mounts: false,
            fences: Default::default(),
            path,
            real,
            kind,
            device,
        };
        Candidate { start, mount, volume }
    }
}

fn resolve(request: &Request) -> io::Result<Option<Found>> {
    // A root that the viewer cannot get to is none for them: even its name may be private.
    let find = |at: &[u8]| {
        request
            .viewer
            .as_ref()
            .map_or(Ok(()), |viewer| viewer.reach(at))
            .and_then(|()| Found::at(at))
    };
    let is_closed = |root: &Root| {
        let reached = request.viewer.as_ref().map(|viewer| viewer.reach(&root.path));
        reached.is_some_and(|reached| {
            reached.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
        })
    };
    if request
        .root
        .as_ref()
        .is_some_and(|root| path::is_within(request.target(), &root.path) && is_closed(root))
    {
        return Ok(None);
    }
    let is_whole_root = request.position.is_none()
        || request.root.as_ref().is_some_and(|root| root.path == request.target());
    if is_whole_root {
        return find(request.target()).map(Some);
    }
    let in_root =
        request.root.as_ref().is_none_or(|root| path::is_within(&request.path, &root.path));
    let found = match find(&request.path) {
        Err(error)
            if !in_root
                || matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
        {
            return Ok(None);
        }
        other => other?,
    };
    let Some(root) = &request.root else { return Ok(Some(found)) };
    // Links may lead into a root, out of it, or to above it. A root that has nothing to do with
    // the path is left alone, in case it hangs.
    if !in_root
        && !path::is_within(&found.real, &root.real)
        && !path::is_within(&root.real, &found.real)
    {
        return Ok(None);
    }
    if is_closed(root) {
        return Ok(None);
    }
    let top = Found::at(&root.path)?;
    Ok(match path::below(&top.real, &found.real) {
        Some(relative) => Some(Found { path: path::join(&found.path, relative), ..top }),
        None => {
            // An overlay gives a file the device of its layer, so there only the mount tells.
            let same_file_system = found.device == top.device
                || (found.kind != Kind::Dir && found.mount_id == top.mount_id);
            (same_file_system && path::is_within(&found.real, &top.real)).then_some(found)
        }
    })
}

struct Resolver {
    requests: Vec<Request>,
    outcomes: Mutex<Vec<Outcome>>,
}

impl Job for Resolver {
    type Task = usize;
    type Scratch = ();

    fn scratch(&self) {}

    fn area<'a>(&'a self, task: &'a usize) -> &'a [u8] {
        self.requests[*task].area()
    }

    fn work(&self, task: usize, (): &mut (), hand: &Hand<Self>) {
        let request = &self.requests[task];
        hand.watch.go_to(&request.area().into(), request.target());
        let outcome = hand.watch.call(|| resolve(request)).map_err(|error| describe(&error));
        if let Some(slot) = self.outcomes.lock().get_mut(task) {
            *slot = outcome;
        }
    }
}

fn resolve_all(
    requests: &[Request],
    deadline: Option<Instant>,
) -> Result<Vec<Outcome>, QueryError> {
    let outcomes =
        Mutex::new(requests.iter().map(|_| Err(watchdog::NOT_RESPONDING.into())).collect());
    let resolver = Arc::new(Resolver { requests: requests.to_vec(), outcomes });
    let mut crew = Crew::new(resolver.clone());
    crew.push((0..requests.len()).filter(|&task| !watchdog::is_hung(requests[task].area())))?;
    while !crew.wait(deadline) && deadline.is_none_or(|deadline| Instant::now() < deadline) {}
    Ok(std::mem::take(&mut *resolver.outcomes.lock()))
}
