//! Lists the file systems of this machine.
