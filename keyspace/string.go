package keyspace

import (
	"fmt"
	"time"
)

// Get returns the string at key, and whether there is one.
func (k *Keyspace) Get(key string) (string, bool, error) {
	at := k.lock(key)
	defer at.unlock()
	at.loadToRead(key)
	return at.text()
}

// GetDel is Get, and removes the key.
func (k *Keyspace) GetDel(key string) (string, bool, error) {
	at := k.lock(key)
	defer at.unlock()
	at.loadToRead(key)
	text, found, err := at.text()
	if found {
		at.remove(at.position)
	}
	return text, found, err
}

// Set replaces whatever key holds, and clears its expiry.
func (k *Keyspace) Set(key, value string) error { return k.SetEx(key, value, Forever) }

// SetEx replaces whatever key holds, and its expiry. It is SETEX and PSETEX.
func (k *Keyspace) SetEx(key, value string, ttl time.Duration) error {
	if ttl <= 0 {
		return fmt.Errorf("%w: the ttl is %s; give a positive one", ErrInvalid, ttl)
	}
	return k.writeString(key, value, ttl, func(at slot) error {
		if at.record != nil {
			at.setDeadline(at.position, at.deadlineAfter(ttl))
		}
		at.store(key, textScalar(value), ttl)
		return nil
	})
}

// SetKeepTTL replaces whatever key holds, and keeps its expiry. If it creates
// the key, that expires after ttl.
func (k *Keyspace) SetKeepTTL(key, value string, ttl time.Duration) error {
	return k.writeString(key, value, ttl, func(at slot) error {
		at.store(key, textScalar(value), ttl)
		return nil
	})
}

// SetNX creates key, to expire after ttl, and reports false if it exists.
func (k *Keyspace) SetNX(key, value string, ttl time.Duration) (created bool, err error) {
	err = k.writeString(key, value, ttl, func(at slot) error {
		if created = at.record == nil; created {
			at.store(key, textScalar(value), ttl)
		}
		return nil
	})
	return created, err
}

// GetSet is Set, and returns the string that was there.
func (k *Keyspace) GetSet(key, value string) (old string, found bool, err error) {
	err = k.writeString(key, value, Forever, func(at slot) error {
		if old, found, err = at.text(); err != nil {
			return err
		}
		if found {
			at.setDeadline(at.position, never)
		}
		at.store(key, textScalar(value), Forever)
		return nil
	})
	return old, found, err
}

// IncrBy adds n to the integer at key, keeps its expiry and returns the sum. If
// it creates the key, that expires after ttl.
func (k *Keyspace) IncrBy(key string, n int64, ttl time.Duration) (total int64, err error) {
	err = k.writeString(key, "", ttl, func(at slot) error {
		old, err := valueAs[*scalar](at.record)
		if err != nil {
			return err
		}
		if old == nil {
			old = new(scalar)
		}
		sum, err := old.plus(n)
		if err == nil {
			total = sum.number
			at.store(key, sum, ttl)
		}
		return err
	})
	return total, err
}

// writeString calls change with key's slot loaded, once there is room for value.
// A key that does not grow needs none.
func (k *Keyspace) writeString(key, value string, ttl time.Duration, change func(slot) error) error {
	size, done := sizeOf[scalar]()+textBytes(value), false
	err := k.write(key, ttl, 0, func(at slot) error {
		if done = k.opts.MaxMemory == 0 || at.record != nil && at.bytes >= keyBytes(key)+size; done {
			return change(at)
		}
		return nil
	})
	if done || err != nil {
		return err
	}
	return k.write(key, ttl, size, change)
}

func (at *slot) text() (string, bool, error) {
	s, err := valueAs[*scalar](at.record)
	if s == nil {
		return "", false, err
	}
	return s.String(), true, nil
}

// store makes s the value of key. The ttl is for a key that this creates.
func (at *slot) store(key string, s scalar, ttl time.Duration) {
	if at.record == nil {
		at.insert(key, at.hash, new(s), at.deadlineAfter(ttl))
		return
	}
	if old, ok := at.value.(*scalar); ok {
		*old = s
		at.measure(at.position)
	} else {
		at.replace(at.position, new(s))
	}
}
