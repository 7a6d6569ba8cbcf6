// Package boltfile opens bbolt files that may be damaged, without a crash and
// without making the damage worse.
package boltfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// Why a file cannot be used.
var (
	ErrCorrupt = errors.New("the file is damaged or is of another kind")
	ErrLocked  = errors.New("another process has the file open")
	ErrNewer   = errors.New("it was written by a newer release")
)

const lockWait = 500 * time.Millisecond

// Guarded turns into an error the panics and memory faults with which bbolt meets a damaged page.
func Guarded(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w (%.200v)", ErrCorrupt, cause)
		}
	}()
	return f()
}

// Open opens or creates a file. Inspect one that exists first.
func Open(path string) (*bolt.DB, error) {
	return open(path, bolt.Options{FreelistType: bolt.FreelistMapType})
}

func open(path string, options bolt.Options) (db *bolt.DB, err error) {
	var file *os.File
	options.Timeout = lockWait
	options.OpenFile = func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
		file, err = os.OpenFile(name, flag, mode)
		return file, err
	}
	err = Guarded(func() (err error) {
		db, err = bolt.Open(path, 0o600, &options)
		return err
	})
	_, system := errors.AsType[*fs.PathError](err)
	switch {
	case err == nil || system:
		return db, err
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, ErrLocked
	case errors.Is(err, ErrCorrupt): // a panic left the file open and locked
		unlock(file)
		return nil, err
	case options.ReadOnly:
		return nil, fmt.Errorf("%w (%w)", ErrCorrupt, err)
	}
	return nil, err
}

// Inspect checks the pages of a file of the given size, and then has content
// check what they hold. It does not write to the file.
func Inspect(path string, size int64, content func(*bolt.Tx) error) error {
	// The size comes first, since the list of free pages may be in the missing part.
	if err := view(path, false, func(tx *bolt.Tx) error {
		if tx.Size() > size {
			return fmt.Errorf("%w (it is cut off)", ErrCorrupt)
		}
		return nil
	}); err != nil {
		return err
	}
	return view(path, true, func(tx *bolt.Tx) error {
		if err := inspectPages(tx); err != nil {
			return err
		}
		return content(tx)
	})
}

func view(path string, freelist bool, f func(*bolt.Tx) error) error {
	db, err := open(path, bolt.Options{ReadOnly: true, PreLoadFreelist: freelist})
	if err != nil {
		return err
	}
	defer db.Close()
	return Guarded(func() error { return db.View(f) })
}

// inspectPages demands that every page is either free or in use. bbolt trusts
// these counts when it writes, and its own check cannot survive a memory fault.
func inspectPages(tx *bolt.Tx) error {
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer file.Close()
	parents := map[uint64]uint64{}
	total, free, used := int(tx.Size())/tx.DB().Info().PageSize, 0, 0
	for id := 2; id < total; id++ {
		page, err := tx.Page(id)
		if err != nil {
			return err
		}
		switch page.Type {
		case "free":
			free++
			continue
		case "branch":
			if err := noteChildren(file, tx.DB().Info().PageSize, id, page.Count, parents); err != nil {
				return err
			}
			fallthrough
		case "leaf":
			used += 1 + page.OverflowCount
		}
		if id += page.OverflowCount; id >= total {
			return ErrCorrupt
		}
	}
	s := tx.Cursor().Bucket().Stats()
	if free != tx.DB().Stats().FreePageN || used != s.BranchPageN+s.BranchOverflowN+s.LeafPageN+s.LeafOverflowN {
		return fmt.Errorf("%w (its pages do not add up)", ErrCorrupt)
	}
	return nil
}

// noteChildren adds the children of a branch page to parents, and demands that
// the pages stay a tree: bbolt would follow a loop until the stack overflows.
func noteChildren(file *os.File, pageSize, id, count int, parents map[uint64]uint64) error {
	const header, element = 16, 16 // an element ends in its child's number
	elements := make([]byte, count*element)
	if _, err := file.ReadAt(elements, int64(id*pageSize+header)); err != nil {
		return fmt.Errorf("%w (page %d: %w)", ErrCorrupt, id, err)
	}
	for e := range slices.Chunk(elements, element) {
		child := binary.NativeEndian.Uint64(e[8:])
		_, bad := parents[child]
		for above, ok := uint64(id), true; ok && !bad; above, ok = parents[above] {
			bad = above == child
		}
		if bad {
			return fmt.Errorf("%w (its pages form no tree)", ErrCorrupt)
		}
		parents[child] = uint64(id)
	}
	return nil
}

// unlock releases a file that is still mapped, for which closing is not enough.
func unlock(file *os.File) {
	if file != nil {
		_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN)
		_ = file.Close()
	}
}
