//! The directory in which a node keeps its state: its default locations, the lock that gives it to
//! one process, and the Unix socket in it through which clients reach the node.

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tracing::debug;

use crate::base::envelope::Stored;
use crate::cluster::membership::NodeSecretKey;

pub const SYSTEM_STATE_DIR: &str = "/var/lib/glance";
const SOCKET_FILE_NAME: &str = "glanced.sock";

/// Returns the default state directory of a node that an ordinary user runs.
pub fn user_state_dir() -> Option<PathBuf> {
    let xdg_state_home = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let state_home = match xdg_state_home {
        Some(dir) if dir.is_absolute() => dir,
        _ => std::env::home_dir()?.join(".local/state"),
    };
    Some(state_home.join("glance"))
}

/// Returns whether a node has ever been started in `dir`. If this user may not look inside the
/// directory, the answer is yes.
pub fn is_initialized(dir: &Path) -> bool {
    dir.is_dir() && dir.join(NodeSecretKey::FILE).try_exists().unwrap_or(true)
}

pub fn connect_to_socket(dir: &Path) -> io::Result<UnixStream> {
    with_socket_path(dir, |path| UnixStream::connect(path))
}

/// Calls `action` with the path of the socket in `dir`. A socket's path may have only about a
/// hundred bytes, so if that path is rejected, `action` is called again with a short one through
/// `/proc`.
fn with_socket_path<T>(dir: &Path, action: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
    match action(&dir.join(SOCKET_FILE_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let open_dir = File::open(dir)?;
            let short_path = format!("/proc/self/fd/{}/{SOCKET_FILE_NAME}", open_dir.as_raw_fd());
            action(Path::new(&short_path))
        }
        outcome => outcome,
    }
}

/// A state directory that is locked, so that no other process can use it until this is dropped.
pub struct StateDir {
    pub path: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Creates the directory if it is missing, and locks it.
    pub fn lock(path: &Path) -> Result<Self> {
        let failure = format!("cannot use {} as the state directory", path.display());
        let lock = create_dir_and_lock_file(path)
            .with_context(|| format!("{failure}; give another --state-dir"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => bail!(
                "{failure}: another glanced is using it; stop that one, or give another --state-dir"
            ),
            Err(TryLockError::Error(error)) => Err(error).context(failure),
        }
    }

    /// Creates the socket on which the node accepts calls from every user of this machine.
    pub fn bind_socket(&self) -> Result<tokio::net::UnixListener> {
        let socket = self.path.join(SOCKET_FILE_NAME);
        let bind = || {
            // This process holds the lock, so an existing socket was left by a node that was
            // killed.
            self.remove_socket();
            let listener = with_socket_path(&self.path, |path| UnixListener::bind(path))?;
            std::fs::set_permissions(&socket, Permissions::from_mode(0o666))?;
            // Every user must be able to traverse the directory to reach the socket. The other
            // files in it are protected by their own modes.
            let mode = std::fs::metadata(&self.path)?.permissions().mode();
            std::fs::set_permissions(&self.path, Permissions::from_mode(mode | 0o011))?;
            listener.set_nonblocking(true)?;
            tokio::net::UnixListener::from_std(listener)
        };
        bind().with_context(|| format!("cannot make the socket {}", socket.display()))
    }

    fn remove_socket(&self) {
        if let Err(error) = std::fs::remove_file(self.path.join(SOCKET_FILE_NAME))
            && error.kind() != io::ErrorKind::NotFound
        {
            debug!(%error, "cannot remove the socket from the state directory");
        }
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        self.remove_socket();
    }
}

fn create_dir_and_lock_file(dir: &Path) -> io::Result<File> {
    let missing_dir_count = dir.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    if let Some(parent) = dir.parent() {
        std::fs::create_dir_all(parent)?;
    }
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    // A new directory survives a crash only once its parent has been synced.
    for parent in dir.ancestors().skip(1).take(missing_dir_count) {
        if let Ok(parent) = File::open(parent) {
            parent.sync_all()?;
        }
    }
    OpenOptions::new().append(true).create(true).mode(0o600).open(dir.join("lock"))
}
