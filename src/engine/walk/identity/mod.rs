//! Detects that several mounts, on one machine or on many, show the same files, so that a query
//! counts those files once.
//!
//! The mount table gives each file system a name ([`volume`]), which nodes publish for their roots
//! ([`provenance`]). Where names cannot settle the question, a [`comparison`] asks for a
//! [`fingerprint`] of each directory, and [`evidence`] decides whether two fingerprints match.

pub mod comparison;
mod evidence;
pub mod fingerprint;
pub mod provenance;
pub mod volume;
