mod estimate;
mod members;
mod net;
mod overlay;
mod query;
mod stored;
mod tree;
