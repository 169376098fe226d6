//! An answer says what it leaves out.
