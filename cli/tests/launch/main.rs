//! `mymalloc run` and `mymalloc compare`, on real programs and the real library.

mod checking;
mod compare;
mod findings;
mod generate;
mod lookup;
mod recipes;
mod run;
mod served;
mod support;
