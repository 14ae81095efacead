//! Tightens a sparse join by computing small parts of it whole, as the *bags* of a tree decomposition.
//!
//! A bag is a set of tuples over a few variables, among which are those of every result. So it can be added to the join as one more
//! atom, and changes no row. The bags form a tree with no cycle, on which the slots are laid out. An atom that no bag covers
//! rejects some slots, and so does a pair of variables that must differ. Both are *constraints*.
//!
//! The first bags are the sparsest spanning tree. A pilot sample of their tuples then shows which constraints reject the most. To
//! take one in, its variables are carried along the tree until one bag has them all, that bag is filtered, and semi-joins pass the
//! loss on. That closes short cycles first, and prunes the candidates of all variables. It ends once few slots are empty, or
//! when further bags would cost more than the empty slots do. All of it depends on the data alone.
//!
//! Tuples are compared by 64-bit hashes. A collision can only leave a tuple in a bag that could have been dropped.

mod constraint;
mod grow;
mod pilot;
mod relation;
mod tree;

pub(crate) use grow::with_bags;
