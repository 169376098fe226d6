//! From a node's roots and a query's paths to the places where a walk starts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::coverage::{Boundary, name_mount, unentered_mounts};
use super::left_out::LeftOut;
use super::mounts::{Mount, Mounts};
use super::overlap::{self, Candidate};
use super::resolve::{Found, Resolution, resolve_all};
use super::{Provenance, Root, Start, Viewer, Volume, aliases};
use crate::base::path;
use crate::query::{Offer, Pattern, Problem, QueryError};

const WITHOUT_SUBVOLUMES: [&str; 10] =
    ["ext2", "ext3", "ext4", "xfs", "tmpfs", "overlay", "f2fs", "squashfs", "vfat", "exfat"];

/// One path of a query within one root. Without a root, any path will do.
#[derive(Clone, Default)]
pub struct Request {
    pub root: Option<Root>,
    pub path: Vec<u8>,
    /// The path's position in the plan. A plan with no paths asks for each root as one.
    pub position: Option<u32>,
    /// Whom it is for, unless they see everything.
    pub viewer: Option<Arc<Viewer>>,
    /// Whether another node reads these files. What is mounted among them here is still named.
    pub is_deferred: bool,
    pub mounts_below: MountsBelow,
    /// Whether nobody is waiting for it. It then does not even set off the automount of its root.
    pub is_background: bool,
}

/// What becomes of a path that is on a mount below its root.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum MountsBelow {
    #[default]
    Read,
    /// It is read if it is this machine's own, and otherwise offered to the node that was asked.
    OfferShared,
    /// It counts as outside the root.
    Refuse,
}

impl Request {
    /// Asks for all of a root, in the background and with the node's own rights.
    pub fn for_whole(root: &Root) -> Self {
        Self {
            root: Some(root.clone()),
            path: root.path.clone(),
            is_background: true,
            ..Self::default()
        }
    }

    /// The deeper of the path and the root, going by their spelling.
    pub(super) fn target(&self) -> &[u8] {
        match &self.root {
            Some(root) if path::is_within(&root.path, &self.path) => &root.path,
            _ => &self.path,
        }
    }

    /// The directory beneath which exclusions apply.
    fn top(&self) -> &[u8] {
        let root = self.root.as_ref().filter(|root| path::is_within(self.target(), &root.path));
        root.map_or(&self.path, |root| &root.path)
    }

    /// Whether the path is spelt as one on another file system below the root.
    pub(super) fn is_on_a_mount_below(&self, mounts: &Mounts) -> bool {
        let Some(root) = &self.root else { return false };
        let Some(relative) = path::below(&self.path, &root.path) else { return false };
        let own = mounts.showing(&root.real);
        let other = mounts.showing(&path::join(&root.real, relative));
        own.zip(other).is_some_and(|(own, other)| !other.is_bind_mount_within(own))
    }

    /// What is given up on if a call hangs. A mount below a root must not take the root with it.
    pub(super) fn area<'a>(&'a self, mounts: &'a Mounts) -> &'a [u8] {
        let point = mounts.showing(self.target()).map(|mount| &mount.point[..]);
        point.filter(|point| point.len() > self.top().len()).unwrap_or(self.top())
    }
}

#[derive(Default)]
pub struct Located {
    pub starts: Vec<Arc<Start>>,
    pub problems: BTreeSet<Problem>,
    /// The mounts that the requests reach, and that are in no root.
    pub not_entered: Vec<NotEntered>,
    pub offers: Vec<Offer>,
    /// The positions of the paths that exist, or that may.
    pub found: BTreeSet<u32>,
    /// Doubts about which of the starts show the same files.
    pub warnings: Vec<String>,
}

pub struct NotEntered {
    pub place: Problem,
    /// Levels below the path that the query named.
    pub depth: u32,
}

/// Whether `at`, or a directory between it and `top`, is excluded.
pub fn is_excluded(excludes: &[Pattern], at: &[u8], top: &[u8]) -> bool {
    let ancestors = std::iter::successors(Some(at), |at| Some(path::ancestor(at, 1)));
    let mut beneath_top = ancestors.take_while(|at| at.len() > top.len().max(1));
    beneath_top
        .any(|at| excludes.iter().any(|pattern| pattern.matches(at, &at[path::name_offset(at)..])))
}

/// `roots` are all those of the node, whether or not a request is for them.
pub fn locate(
    requests: &[Request],
    roots: &[Root],
    excludes: &[Pattern],
    deadline: Option<Instant>,
) -> Result<Located, QueryError> {
    let mut mounts = Arc::new(Mounts::read().unwrap_or_default());
    let roots: Vec<&Root> = roots.iter().filter(|root| root.is_in(&mounts)).collect();
    let outcomes = resolve_all(requests, &roots, &mut mounts, deadline)?;
    let warnings = aliases::resolve(&mut mounts, requests, &outcomes, deadline);
    let mut located = Located { warnings, ..Located::default() };
    let mut candidates = Vec::new();
    let mut counted: foldhash::HashSet<_> = roots.iter().map(|root| root.real.clone()).collect();
    for (request, outcome) in requests.iter().zip(outcomes) {
        match outcome {
            Ok(Resolution::Deferred { private_mounts }) => {
                let mut named =
                    name_mounts_of_deferred(request, &mounts, &private_mounts, excludes);
                named.retain(|named| roots.iter().all(|root| root.path != named.place.path));
                located.not_entered.extend(named);
                continue;
            }
            Ok(Resolution::Nothing) => continue,
            Ok(Resolution::Automount(point)) if is_excluded(excludes, &point, request.top()) => {
                continue;
            }
            Ok(Resolution::Automount(point)) => {
                let place = Boundary::Automount.at(&point);
                located.not_entered.push(NotEntered { place, depth: 0 });
            }
            Ok(Resolution::Found(found)) if is_excluded(excludes, &found.path, request.top()) => {
                continue;
            }
            Ok(Resolution::Found(found)) => {
                counted.insert(found.real.clone());
                let offer = offer(&found, request, &mounts);
                if offer.as_ref().is_none_or(|offer| offer.is_read) {
                    candidates.push(candidate(found, request, &mounts));
                }
                located.offers.extend(offer);
            }
            Err(reason) => _ = located.problems.insert(unreachable(request, reason)),
        }
        located.found.extend(request.position);
    }
    let views = overlap::arrange(&mut candidates, &mounts, excludes);
    let left_out = LeftOut { mounts: &mounts, views: &views, counted, excludes };
    for (owner, candidate) in candidates.into_iter().enumerate() {
        let not_entered = left_out.beneath(&candidate, owner);
        let start = Start { not_entered, ..candidate.start };
        for place in &start.not_entered {
            let depth = start.depth + levels_below(&place.path, &start.path);
            located.not_entered.push(NotEntered { place: place.clone(), depth });
        }
        if views.read.iter().any(|view| view.owner == owner) {
            located.starts.push(Arc::new(start));
        }
    }
    Ok(located)
}

/// Returns an offer if the path is on another file system below its root.
fn offer(found: &Found, request: &Request, mounts: &Mounts) -> Option<Offer> {
    let root =
        request.root.as_ref().filter(|_| request.mounts_below == MountsBelow::OfferShared)?;
    let mount = found.mount(mounts)?;
    let own = mounts.showing(&root.real)?;
    let source = mount.describe_source();
    if mount.is_bind_mount_within(own) {
        return None;
    }
    // The node that reads a deferred root may be on this machine, and have the same disk below it.
    let is_read = source.is_local_disk() && !request.is_deferred;
    let provenance = Provenance {
        root: path::join(&root.path, path::below(&mount.point, &root.real)?),
        volume: Volume::as_published(Some(mount), &mount.point, mount.device_number()),
        source,
        exports: Vec::new(),
    };
    Some(Offer {
        path: found.path.clone(),
        position: request.position?,
        is_read,
        root: root.path.clone(),
        mount: postcard::to_stdvec(&provenance).ok()?,
        relative: path::below(&found.real, &mount.point)?.to_vec(),
    })
}

fn levels_below(path: &[u8], ancestor: &[u8]) -> u32 {
    path::components(path::below(path, ancestor).unwrap_or_default()).count() as u32
}

fn unreachable(request: &Request, reason: String) -> Problem {
    let is_typed = request.position.is_some() && request.target() == request.path;
    if request.viewer.is_some() && !is_typed {
        // Whether the viewer may know the root's name cannot be told now.
        return Problem { path: b"a root".into(), reason: "it cannot be reached".into() };
    }
    Problem { path: request.target().to_vec(), reason }
}

fn candidate<'a>(found: Found, request: &Request, mounts: &'a Mounts) -> Candidate<'a> {
    let mount = found.mount(mounts);
    let volume = found.volume(mounts);
    let file_system_type = mount.map_or("", |mount| &mount.file_system);
    let start = Start {
        depth: levels_below(&found.path, &request.path),
        area: request.area(mounts).into(),
        kind: found.kind,
        device: found.device,
        file_system: found.file_system(mounts),
        file_system_type: file_system_type.into(),
        inner: mount.map_or_else(|| found.real.clone(), |mount| mount.inner(&found.real)),
        is_mount_point: mount.is_some_and(|mount| mount.point == found.real),
        has_plain_boundaries: WITHOUT_SUBVOLUMES.contains(&file_system_type),
        is_ext4: file_system_type == "ext4",
        is_remote: mount.is_some_and(Mount::is_remote),
        bind_mounts: Vec::new(),
        fences: Default::default(),
        not_entered: Vec::new(),
        path: found.path,
        real: found.real,
    };
    let private_mounts = request.viewer.is_some().then_some(found.private_mounts);
    Candidate { start, mount, volume, private_mounts }
}

/// The node that reads a shared root in place of this one cannot see what is mounted in it here.
fn name_mounts_of_deferred(
    request: &Request,
    mounts: &Mounts,
    private_mounts: &[Vec<u8>],
    excludes: &[Pattern],
) -> Vec<NotEntered> {
    let Some(root) = &request.root else { return Vec::new() };
    let Some(holder) = mounts.showing(&root.real) else { return Vec::new() };
    let mut named = Vec::new();
    for mount in unentered_mounts(mounts, holder, &root.real) {
        let relative = path::below(&mount.point, &root.real).unwrap_or_default();
        let shown = path::join(&root.path, relative);
        let may_be_named = path::is_within(&shown, &request.path)
            && !private_mounts.contains(&mount.point)
            && !is_excluded(excludes, &shown, &root.path);
        if may_be_named {
            let depth = levels_below(&shown, &request.path);
            named.push(NotEntered { place: name_mount(mount, &shown), depth });
        }
    }
    named
}
