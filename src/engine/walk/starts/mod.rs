//! Works out where the walks of a query start on this machine.
//!
//! Each queried path within each of the node's [`roots`] is one [`request`]. [`locate`] then runs
//! these steps:
//!
//! 1. [`resolve`] follows each path, within the user's permissions.
//! 2. [`aliases`] detects network mounts that show the same files.
//! 3. [`overlap`] makes sure that no file lies beneath two start paths.
//! 4. [`uncovered`] lists the mounts beneath them that no walk will read.

mod aliases;
pub mod exclusions;
pub mod locate;
mod overlap;
pub mod request;
pub mod resolve;
pub mod root_lookup;
pub mod roots;
mod uncovered;
