//! `mymalloc run` and `mymalloc compare`, on real programs and the real library.

mod compare;
mod findings;
mod generate;
mod lookup;
mod run;
mod served;
mod support;
