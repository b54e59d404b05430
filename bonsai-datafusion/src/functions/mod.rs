pub(crate) mod bound_rule;
pub(crate) mod plane;
pub(crate) mod space;
