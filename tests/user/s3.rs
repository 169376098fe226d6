//! The S3 front does only what it understands.
