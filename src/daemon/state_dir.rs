//! The state directory: where it is, who holds it, and the socket in it.

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::base::envelope::Stored;
use crate::cluster::membership::NodeIdentity;

pub const SYSTEM_STATE_DIR: &str = "/var/lib/glance";
const SOCKET_FILE_NAME: &str = "glanced.sock";

pub fn user_state_dir() -> Option<PathBuf> {
    let given = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let base = given.filter(|dir| dir.is_absolute());
    Some(base.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("glance"))
}

/// Whether a node has been set up in `dir`, or may have been, for all that this user can see.
pub fn is_initialized(dir: &Path) -> bool {
    dir.is_dir() && dir.join(NodeIdentity::FILE).try_exists().unwrap_or(true)
}

pub fn connect_to_socket(dir: &Path) -> io::Result<UnixStream> {
    with_socket_path(dir, |path| UnixStream::connect(path))
}

/// A socket's path may have only about a hundred bytes, so a longer one goes through `/proc`.
fn with_socket_path<T>(dir: &Path, action: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
    match action(&dir.join(SOCKET_FILE_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let opened = File::open(dir)?;
            action(Path::new(&format!("/proc/self/fd/{}/{SOCKET_FILE_NAME}", opened.as_raw_fd())))
        }
        other => other,
    }
}

/// A state directory that this process alone may use, until this is dropped.
pub struct StateDir {
    pub path: PathBuf,
    _lock: File,
}

impl StateDir {
    pub fn lock(path: &Path) -> Result<Self> {
        let cannot = || format!("cannot use {} as the state directory", path.display());
        let open = || {
            let new = path.ancestors().take_while(|dir| !dir.exists()).count();
            path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            // A directory's name is durable only once its parent is synced.
            let parents = path.ancestors().skip(1).take(new);
            parents.filter_map(|dir| File::open(dir).ok()).try_for_each(|dir| dir.sync_all())?;
            OpenOptions::new().append(true).create(true).mode(0o600).open(path.join("lock"))
        };
        let lock = open().with_context(|| format!("{}; give another --state-dir", cannot()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "{}: another glanced is using it; stop that one, or give another --state-dir",
                    cannot()
                )
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
        }
    }

    pub fn bind_socket(&self) -> Result<tokio::net::UnixListener> {
        let socket = self.path.join(SOCKET_FILE_NAME);
        let bind = || {
            // We hold the lock, so a socket that is here was left by a node that was killed.
            let _ = std::fs::remove_file(&socket);
            let listener = with_socket_path(&self.path, |path| UnixListener::bind(path))?;
            std::fs::set_permissions(&socket, Permissions::from_mode(0o666))?;
            // Any user may get to the socket. The files beside it are closed one by one.
            let mode = std::fs::metadata(&self.path)?.permissions().mode();
            std::fs::set_permissions(&self.path, Permissions::from_mode(mode | 0o011))?;
            listener.set_nonblocking(true)?;
            tokio::net::UnixListener::from_std(listener)
        };
        bind().with_context(|| format!("cannot make the socket {}", socket.display()))
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(self.path.join(SOCKET_FILE_NAME));
    }
}
