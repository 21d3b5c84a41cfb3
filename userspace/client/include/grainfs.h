/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Policies, hints, transactions, batches of files and snapshots on a mounted grainfs.
 *
 * Each call returns 0, or an error number below zero. A file of another filesystem gives -ENOTTY.
 */

#ifndef GRAINFS_H
#define GRAINFS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { GRAINFS_PROTECT_NONE, GRAINFS_PROTECT_CHECKSUM, GRAINFS_PROTECT_PARITY };
enum { GRAINFS_COMPRESS_NONE, GRAINFS_COMPRESS_LZ4, GRAINFS_COMPRESS_ZSTD };
enum { GRAINFS_PLACEMENT_AUTO, GRAINFS_PLACEMENT_HOT, GRAINFS_PLACEMENT_COLD };

struct grainfs_policy {
	uint8_t protect, compress, placement;
	uint8_t pending; /* 1 if some contents are not currently stored as the policy asks */
};

int grainfs_get_policy(int fd, struct grainfs_policy *policy);

/* Changes the settings in a text such as "compress=zstd:9,protect=checksum", and keeps the others. */
int grainfs_set_policy(int fd, const char *settings);

/*
 * Hints where later writes belong. The hint lasts while the kernel keeps the inode in memory, and a
 * placement in the file's policy overrides it.
 */
int grainfs_hint(int fd, int placement);

#define GRAINFS_MAX_EDITS 64
#define GRAINFS_MAX_EDITED_FILES 8
#define GRAINFS_MAX_EDITED_BYTES (256 * 1024)

/* One change of a transaction. Make it with grainfs_write() or grainfs_truncate(). */
struct grainfs_edit {
	int32_t fd;
	uint32_t kind;
	uint64_t offset, bytes, len;
};

static inline struct grainfs_edit grainfs_write(int fd, uint64_t offset, const void *bytes, size_t len)
{
	struct grainfs_edit edit = { fd, 1, offset, (uintptr_t)bytes, len };
	return edit;
}

static inline struct grainfs_edit grainfs_truncate(int fd, uint64_t size)
{
	struct grainfs_edit edit = { fd, 2, size, 0, 0 };
	return edit;
}

/* Makes all edits, in order and durably, or none. -E2BIG means that the transaction is too large. */
int grainfs_transact(const struct grainfs_edit *edits, size_t count);

#define GRAINFS_MAX_PUT_BYTES (64 * 1024)

/* One file of a batch. Make it with grainfs_to_put() or grainfs_to_get(). */
struct grainfs_file {
	uint64_t name, bytes;
	uint32_t len, mode;
	int64_t result; /* set to the size of the file, or to an error number below zero */
};

static inline struct grainfs_file grainfs_to_put(const char *name, uint32_t mode, const void *bytes, uint32_t len)
{
	struct grainfs_file file = { (uintptr_t)name, (uintptr_t)bytes, len, mode, 0 };
	return file;
}

static inline struct grainfs_file grainfs_to_get(const char *name, void *room, uint32_t len)
{
	struct grainfs_file file = { (uintptr_t)name, (uintptr_t)room, len, 0, 0 };
	return file;
}

/*
 * grainfs_put_files() and grainfs_get_files() try every file, and return the first error. A name
 * has no slash.
 *
 * A put creates each file completely and durably, or not at all, and never replaces a file. A get
 * reads only the start of a file that is larger than its buffer.
 */
int grainfs_put_files(int directory, struct grainfs_file *files, size_t count);
int grainfs_get_files(int directory, struct grainfs_file *files, size_t count);

/*
 * Makes `name` in `directory` a copy of the tree of the directory `source`, as of one moment, whole
 * or not at all. It needs CAP_SYS_ADMIN, and holds up every writer of the filesystem meanwhile.
 */
int grainfs_snapshot(int source, int directory, const char *name);

#ifdef __cplusplus
}
#endif

#endif
