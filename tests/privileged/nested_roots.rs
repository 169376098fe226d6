//! Totals and growth where one root lies within another.
