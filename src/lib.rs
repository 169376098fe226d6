mod estimate;
mod query;
mod tree;
