//! Thread-local words.

macro_rules! thread_words {
    ($name:ident, $pointers:literal x $initial:path, $zeroes:literal x 0) => {
        mod $name {
            use $crate::stand_ins::thread::Thread;

            pub fn get<const I: usize>() -> usize {
                let initial = if I < $pointers { &raw const $initial as usize } else { 0 };
                Thread::current().storage().words[I].get().unwrap_or(initial)
            }

            pub fn get_plus<const I: usize>(offset: usize) -> usize {
                get::<I>() + offset
            }

            pub fn set<const I: usize>(value: usize) {
                Thread::current().storage().words[I].set(Some(value));
            }

            pub fn exceeds<const I: usize>(value: usize) -> bool {
                get::<I>() > value
            }

            pub fn count_down<const I: usize>() -> bool {
                unimplemented!("the models do not count calls")
            }
        }
    };
}
pub(crate) use thread_words;
