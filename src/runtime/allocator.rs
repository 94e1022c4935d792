//! A setting of the C library's allocator.

/// Has all threads allocate from one arena. Call it before any thread is started.
///
/// glibc gives each thread an arena, and what is freed in one cannot serve another. A command that
/// keeps a record of every file has them made by hundreds of short-lived threads. With 16,000 files,
/// one arena took `audit` from 101 MiB to 60 and `load` from 257 to 222, in the same time.
pub fn use_one_arena() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[expect(
        unsafe_code,
        reason = "glibc has this setting only as a C function, or as a variable that is read before `main`"
    )]
    // SAFETY: the call takes two integers, and changes the setting under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
