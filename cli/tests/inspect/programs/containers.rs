//! Keeps three amounts, in falling order, each behind the standard containers.

use std::{collections::HashMap, mem::forget};

fn load_rows() {
    forget(vec!["x".repeat(4000); 16_000]);
}

fn index_rows() {
    let mut index = HashMap::<u64, u64>::new();
    index.reserve(500_000);
    forget(index);
}

fn keep_buffer() {
    forget(vec![0_u8; 4 << 20]);
}

fn main() {
    load_rows();
    index_rows();
    keep_buffer();
}
