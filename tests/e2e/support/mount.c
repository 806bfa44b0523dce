/* Makes one process see a disk as a shared mount. MOUNT_TABLE replaces its mount table, and MOUNT_QUIRKS lists what
   the mount does differently. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int has(const char *quirk) { return strstr(getenv("MOUNT_QUIRKS"), quirk) != NULL; }

static int fail(int cause) {
    errno = cause;
    return -1;
}

static int is_directory(int fd) {
    struct stat status;
    return fstat(fd, &status) == 0 && S_ISDIR(status.st_mode);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int is_unnamed = (flags & O_TMPFILE) == O_TMPFILE;
    int mode = flags & O_CREAT || is_unnamed ? va_arg(rest, int) : 0;
    va_end(rest);
    if (is_unnamed) return fail(EOPNOTSUPP);
    if (strcmp(path, "/proc/self/mountinfo") == 0) path = getenv("MOUNT_TABLE");
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

/* NFS keeps a lock on a directory to the client, and wants a writable descriptor for an exclusive one on a file. */
int flock(int fd, int how) {
    if (has("refused-locks")) return fail(ENOLCK);
    if (has("unseen-locks") || is_directory(fd)) return 0;
    if (how & LOCK_EX && (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY) return fail(EBADF);
    return syscall(SYS_flock, fd, how);
}

int fsync(int fd) {
    if (is_directory(fd) && has("no-directory-sync")) return fail(EINVAL);
    if (is_directory(fd) && has("failing-directory-sync")) return fail(EIO);
    return syscall(SYS_fsync, fd);
}

int linkat(int from_directory, const char *from, int to_directory, const char *to, int flags) {
    if (has("no-links")) return fail(EPERM);
    if (has("resent-links")) syscall(SYS_linkat, from_directory, from, to_directory, to, flags);
    return syscall(SYS_linkat, from_directory, from, to_directory, to, flags);
}
