package storeurl

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A setter reads a parameter's value. Its error says what the value must be.
type setter func(value string) error

func (u *URL) leveldbParameters() map[string]setter {
	return map[string]setter{
		"ttl":         duration(&u.ttl),
		"sync":        boolean(&u.leveldb.Sync),
		"salvage":     boolean(&u.leveldb.Salvage),
		"sweep_every": durationOrNever(&u.leveldb.SweepEvery),
	}
}

func (u *URL) redisParameters() map[string]setter {
	params := map[string]setter{
		"ttl":           duration(&u.ttl),
		"scripts":       boolean(&u.redis.Scripts),
		"prefix":        word(&u.redis.Prefix),
		"date_layout":   word(&u.redis.DateLayout),
		"ttl_spread":    duration(&u.redis.TTLSpread),
		"wait_replicas": count(&u.redis.WaitReplicas),
		"wait_timeout":  duration(&u.redis.WaitTimeout),
		"retry_for":     durationOrNever(&u.redis.RetryFor),
		"dial_timeout":  duration(&u.conn.DialTimeout),
		"read_timeout":  duration(&u.conn.ReadTimeout),
		"write_timeout": duration(&u.conn.WriteTimeout),
	}
	if u.scheme == schemeSentinel {
		params["sentinel_username"] = word(&u.conn.SentinelUsername)
		params["sentinel_password"] = word(&u.conn.SentinelPassword)
	}
	return params
}

func parseQuery(query string, params map[string]setter) error {
	seen := map[string]bool{}
	for pair := range strings.SplitSeq(query, "&") {
		name, escaped, _ := strings.Cut(pair, "=")
		set := params[name]
		value, err := url.PathUnescape(escaped)
		switch {
		case pair == "":
			continue
		case set == nil && seen["sentinel_password"]:
			return errors.New("unknown parameter after sentinel_password: write an & in a password as %26")
		case set == nil:
			known := slices.Sorted(maps.Keys(params))
			return fmt.Errorf("unknown parameter %q: this kind of URL takes %s", name, strings.Join(known, ", "))
		case seen[name]:
			return fmt.Errorf("the parameter %s is given twice", name)
		case err != nil:
			return fmt.Errorf("write a %% in the parameter %s as %%25", name)
		}
		if err := set(value); err != nil {
			return fmt.Errorf("the parameter %s must be %w", name, err)
		}
		seen[name] = true
	}
	return nil
}

func word(p *string) setter {
	return func(value string) error {
		*p = value
		return nil
	}
}

func boolean(p *bool) setter {
	return func(value string) (err error) {
		if *p, err = strconv.ParseBool(value); err != nil {
			return errors.New("true or false")
		}
		return nil
	}
}

func count(p *int) setter {
	return func(value string) (err error) {
		if *p, err = strconv.Atoi(value); err != nil || *p < 0 {
			return errors.New("a whole number, 0 or more")
		}
		return nil
	}
}

// duration also reads whole days, which is how people think of a TTL.
func duration(p *time.Duration) setter {
	const day = 24 * time.Hour
	return func(value string) (err error) {
		*p, err = time.ParseDuration(value)
		if days, found := strings.CutSuffix(value, "d"); found {
			if n, bad := strconv.ParseUint(days, 10, 32); bad == nil && n < math.MaxInt64/uint64(day) {
				*p, err = time.Duration(n)*day, nil
			}
		}
		if err != nil || *p < time.Millisecond {
			return errors.New("a duration of at least 1ms, such as 500ms, 12h or 30d")
		}
		return nil
	}
}

// durationOrNever reads 0 as the negative value by which options say "never".
func durationOrNever(p *time.Duration) setter {
	return func(value string) error {
		if d, err := time.ParseDuration(value); err == nil && d == 0 {
			*p = -1
			return nil
		}
		return duration(p)(value)
	}
}
