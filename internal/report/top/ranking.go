package top

import (
	"cmp"
	"math"
	"math/big"
	"slices"
	"strings"

	"github.com/quota/quota"
)

// A ranking answers one query from counters that come user by user.
type ranking struct {
	Query
	leaders []User // up to 2N; once trimmed, the first N are in order
	trimmed bool
	clamped bool
	period  Period // its Total is set at the end
	total   sum

	user string // whose counters are coming
	sum  sum
}

func (r *ranking) add(c quota.Counter) {
	if !c.Day.Within(r.From, r.To) {
		return
	}
	if c.Err != nil {
		r.period.Damaged++
		return
	}
	if c.User != r.user {
		r.endUser()
		r.user = c.User
	}
	r.sum.add(c.Usage)
}

func (r *ranking) endUser() {
	if r.user == "" {
		return
	}
	u := User{r.user, r.sum.usage(&r.clamped)}
	r.period.Users++
	r.total.addSum(&r.sum)
	r.sum.reset()
	if r.trimmed && r.compare(u, r.leaders[r.N-1]) > 0 {
		return
	}
	if r.leaders = append(r.leaders, u); len(r.leaders)/2 == r.N {
		r.trim()
		r.trimmed = true
	}
}

func (r *ranking) trim() {
	slices.SortFunc(r.leaders, r.compare)
	r.leaders = r.leaders[:min(r.N, len(r.leaders))]
}

func (r *ranking) finish() {
	r.endUser()
	r.trim()
	r.period.Total = r.total.usage(&r.clamped)
}

func (r *ranking) compare(a, b User) int {
	heavier := cmp.Compare(b.Bytes, a.Bytes)
	if r.By == quota.Files {
		heavier = cmp.Compare(b.Files, a.Files)
	}
	return cmp.Or(heavier, strings.Compare(a.User, b.User))
}

// A sum cannot overflow, so the order of its terms does not matter.
type sum struct{ files, bytes, term big.Int }

func (s *sum) add(u quota.Usage) {
	s.files.Add(&s.files, s.term.SetInt64(u.Files))
	s.bytes.Add(&s.bytes, s.term.SetInt64(u.Bytes))
}

func (s *sum) addSum(other *sum) {
	s.files.Add(&s.files, &other.files)
	s.bytes.Add(&s.bytes, &other.bytes)
}

func (s *sum) reset() {
	s.files.SetInt64(0)
	s.bytes.SetInt64(0)
}

// usage sets clamped if a part is outside int64.
func (s *sum) usage(clamped *bool) quota.Usage {
	clamp := func(n *big.Int) int64 {
		if n.IsInt64() {
			return n.Int64()
		}
		*clamped = true
		return int64(n.Sign()) * math.MaxInt64
	}
	return quota.Usage{Files: clamp(&s.files), Bytes: clamp(&s.bytes)}
}
