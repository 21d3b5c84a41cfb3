/* SPDX-License-Identifier: GPL-2.0 */
/* The tracepoints, which only C can define. trace.rs calls them. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM grainfs

#if !defined(GRAINFS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define GRAINFS_TRACE_H

#include <linux/tracepoint.h>

DECLARE_EVENT_CLASS(grainfs_range,
	TP_PROTO(const struct super_block *sb, u64 ino, u64 offset, u64 len),
	TP_ARGS(sb, ino, offset, len),
	TP_STRUCT__entry(__field(u64, ino) __field(u64, offset) __field(u64, len) __field(dev_t, dev)),
	TP_fast_assign(__entry->ino = ino; __entry->offset = offset; __entry->len = len; __entry->dev = sb->s_dev;),
	TP_printk("dev %d:%d ino %llu offset %llu len %llu", MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->ino, __entry->offset, __entry->len)
);

DECLARE_EVENT_CLASS(grainfs_name,
	TP_PROTO(const struct super_block *sb, u64 dir, const u8 *name, size_t len),
	TP_ARGS(sb, dir, name, len),
	TP_STRUCT__entry(__field(u64, dir) __field(dev_t, dev) __string_len(name, name, len)),
	TP_fast_assign(__entry->dir = dir; __entry->dev = sb->s_dev; __assign_str(name);),
	TP_printk("dev %d:%d dir %llu name %s", MAJOR(__entry->dev), MINOR(__entry->dev), __entry->dir, __get_str(name))
);

DECLARE_EVENT_CLASS(grainfs_inode,
	TP_PROTO(const struct super_block *sb, u64 ino),
	TP_ARGS(sb, ino),
	TP_STRUCT__entry(__field(u64, ino) __field(dev_t, dev)),
	TP_fast_assign(__entry->ino = ino; __entry->dev = sb->s_dev;),
	TP_printk("dev %d:%d ino %llu", MAJOR(__entry->dev), MINOR(__entry->dev), __entry->ino)
);

#define RANGE_EVENT(event) DEFINE_EVENT(grainfs_range, event, \
	TP_PROTO(const struct super_block *sb, u64 ino, u64 offset, u64 len), TP_ARGS(sb, ino, offset, len))
#define NAME_EVENT(event) DEFINE_EVENT(grainfs_name, event, \
	TP_PROTO(const struct super_block *sb, u64 dir, const u8 *name, size_t len), TP_ARGS(sb, dir, name, len))
#define INODE_EVENT(event) DEFINE_EVENT(grainfs_inode, event, \
	TP_PROTO(const struct super_block *sb, u64 ino), TP_ARGS(sb, ino))

RANGE_EVENT(grainfs_read);
RANGE_EVENT(grainfs_write);
RANGE_EVENT(grainfs_fallocate);
RANGE_EVENT(grainfs_fault);
RANGE_EVENT(grainfs_share_from);
RANGE_EVENT(grainfs_share_to);
NAME_EVENT(grainfs_lookup);
NAME_EVENT(grainfs_create);
NAME_EVENT(grainfs_link);
NAME_EVENT(grainfs_unlink);
NAME_EVENT(grainfs_rename_from);
NAME_EVENT(grainfs_rename_to);
INODE_EVENT(grainfs_readdir);
INODE_EVENT(grainfs_setattr);
INODE_EVENT(grainfs_transact);
INODE_EVENT(grainfs_delete);
INODE_EVENT(grainfs_heal);
INODE_EVENT(grainfs_snapshot);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH rust/vfs
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
