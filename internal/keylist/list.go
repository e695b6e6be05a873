package keylist

type list struct {
	oldest, newest ID
	len, size      int64
}

// Len returns the number of entries on a list.
func (t *Table) Len(list int) int64 { return t.lists[list].len }

// Size returns the sum of the sizes on a list.
func (t *Table) Size(list int) int64 { return t.lists[list].size }

// TotalLen returns the number of entries on all lists.
func (t *Table) TotalLen() int64 { return t.len }

// TotalSize returns the sum of the sizes on all lists.
func (t *Table) TotalSize() int64 { return t.size }

// Oldest returns the entry that has been on a list the longest, or zero.
func (t *Table) Oldest(list int) ID { return t.lists[list].oldest }

// Move makes an entry the newest of a list, which may be the one that it is on.
func (t *Table) Move(id ID, list int) {
	e := t.At(id)
	t.unlink(id, e)
	t.link(id, e, list)
}

// Resize changes an entry's size to one that the table accepts.
func (t *Table) Resize(id ID, size int64) {
	e := t.At(id)
	t.lists[e.list].size += size - e.Size()
	t.size += size - e.Size()
	e.size = uint32(size)
}

func (t *Table) link(id ID, e *Entry, list int) {
	l := &t.lists[list]
	if t.paused != nil {
		t.paused.beforeRelink(id)
		t.paused.beforeRelink(l.newest)
	}
	e.older, e.newer, e.list = l.newest, 0, uint16(list)
	if l.newest != 0 {
		t.At(l.newest).newer = id
	} else {
		l.oldest = id
	}
	l.newest = id
	l.len++
	l.size += e.Size()
}

func (t *Table) unlink(id ID, e *Entry) {
	if t.paused != nil {
		t.paused.beforeLeave(id)
	}
	l := &t.lists[e.list]
	if e.older != 0 {
		t.At(e.older).newer = e.newer
	} else {
		l.oldest = e.newer
	}
	if e.newer != 0 {
		t.At(e.newer).older = e.older
	} else {
		l.newest = e.older
	}
	l.len--
	l.size -= e.Size()
}
