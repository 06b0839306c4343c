mod lock;
mod page_map;
mod pending;
mod pools;
mod stacks;
mod threads;
