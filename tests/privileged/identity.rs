//! Which mounts show the same files, and which only look alike.
