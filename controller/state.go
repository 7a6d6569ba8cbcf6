package controller

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"spoofgate/internal/state"
)

// storeRetry is the time between attempts to write to a store that has failed.
const storeRetry = time.Second

// keeper writes records to the store in the background, or at once for whoever must
// know that they are there. Any goroutine may use it.
type keeper struct {
	store   state.Store
	wake    chan struct{}
	writing sync.Mutex // keeps writes in order

	mu      sync.Mutex // guards the rest
	pending map[string][]byte
	err     error // of the last write
}

func newKeeper(store state.Store) *keeper {
	return &keeper{store: store, wake: make(chan struct{}, 1), pending: map[string][]byte{}}
}

func (k *keeper) add(records map[string][]byte) {
	if len(records) == 0 {
		return
	}
	k.mu.Lock()
	maps.Copy(k.pending, records)
	k.mu.Unlock()
	select {
	case k.wake <- struct{}{}:
	default:
	}
}

// flush returns nil once all that was added is stored. What it fails to write stays pending.
func (k *keeper) flush(ctx context.Context) error {
	k.writing.Lock()
	defer k.writing.Unlock()
	k.mu.Lock()
	records := k.pending
	k.pending = map[string][]byte{}
	k.mu.Unlock()
	if len(records) == 0 {
		return nil
	}
	err := k.store.Write(ctx, records)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err = err; err != nil {
		maps.Copy(records, k.pending)
		k.pending = records
	}
	return err
}

func (k *keeper) failure() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.err
}

// run writes until ctx ends, and once more then.
func (k *keeper) run(ctx context.Context) {
	for writes := context.WithoutCancel(ctx); ctx.Err() == nil; {
		var retry <-chan time.Time
		wake := k.wake
		if k.failure() != nil {
			wake, retry = nil, time.After(storeRetry)
		}
		select {
		case <-wake:
		case <-retry:
		case <-ctx.Done():
		}
		_ = k.flush(writes) // failure has it
	}
}

// useStateFile restores from state.file, unless etcd has the state or there is none to
// keep. A file that the configuration does not name may be in a place that cannot be written.
func (e *engine) useStateFile(ctx context.Context) (closeFile func(), err error) {
	if e.routed == nil || e.cfg.Cluster != nil {
		return func() {}, nil
	}
	file, err := state.Open(e.cfg.State.File, e.cfg.AS.Number)
	if !e.cfg.State.Explicit && (errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)) {
		e.setProblem(problemStore, fmt.Errorf("nothing is stored, so a restart ends this AS's invocations; set state.file: %w", err))
		return func() {}, nil
	}
	if err != nil {
		return nil, err
	}
	if err := e.restore(ctx, newKeeper(file)); err != nil {
		return nil, errors.Join(fmt.Errorf("state.file %s: %w", e.cfg.State.File, err), file.Close())
	}
	e.step(time.Now())
	return func() { _ = file.Close() }, nil // every write was synced
}

// restore takes up the state of earlier runs, and keeps the store current from then on.
func (e *engine) restore(ctx context.Context, k *keeper) error {
	records, err := k.store.Load(ctx)
	if err == nil {
		err = e.restoreNumbers(records[numbersRecord])
	}
	if err == nil {
		err = e.base.Restore(e.clock.read(time.Now()), records)
	}
	if err != nil {
		return fmt.Errorf("reading the stored state: %w", err)
	}
	e.keeper = k
	e.storeNumbers()
	return nil
}

// change carries out a request, and stores it before it takes effect. If it cannot
// be stored it is undone, unless it only ends filtering: that must always be possible.
func (e *engine) change(ctx context.Context, revokes bool, request func() error) error {
	if !e.leading {
		return e.errStandby()
	}
	undo := e.base.Checkpoint()
	err := request()
	if err == nil && e.keeper != nil {
		e.keeper.add(e.base.Unsaved())
		err = e.keeper.flush(context.WithoutCancel(ctx))
		e.setProblem(problemStore, err)
		switch {
		case err != nil && revokes:
			e.log.Error("a revocation is in force but not stored", zap.Error(err))
			err = fmt.Errorf("the invocation is revoked, but would return if the daemon restarted before that can be stored: %w", err)
		case err != nil:
			undo()
			err = fmt.Errorf("nothing was changed, since it cannot be stored: %w", err)
		}
	}
	e.step(time.Now())
	return err
}

// changeBase is askBase for a request that changes something, and then gives an
// answer. The request gets BASE's time.
func changeBase[T any](ctx context.Context, e *engine, revokes bool, request func(time.Time) error, answer func(time.Time) (T, error)) (T, error) {
	return askBase(ctx, e, func(now time.Time) (none T, err error) {
		if err := e.change(ctx, revokes, func() error { return request(e.clock.read(now)) }); err != nil {
			return none, err
		}
		return answer(time.Now())
	})
}
