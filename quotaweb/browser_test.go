package quotaweb_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/browsertest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

var screenshots = flag.String("screenshots", "", "write pictures of the page to this `folder`; docs/page.png is one")

const (
	tab, enter = browsertest.Tab, browsertest.Enter
	plans      = `
default: free
plans:
  free: [100 files/day, 5 GiB/day, 50 GiB/30 days]
  pro: [1 TiB/month]
users: {"42": pro, studio-9: pro, "77": [3 files/day, 20 GB/day]}`
)

// search uses the keyboard alone, from the top of a page.
func search(b *browsertest.Browser, user string) {
	b.Press(tab + tab + user + enter)
	b.Await(fmt.Sprintf("new URLSearchParams(location.search).get('user') == %q", user))
}

// follow presses Tab as far as a link or other control, and then Enter.
func follow(t *testing.T, b *browsertest.Browser, text string) {
	for range 40 {
		if b.Press(tab); b.Eval("document.activeElement.innerText") == text {
			b.Press(enter)
			return
		}
	}
	t.Fatalf("Tab does not reach %q", text)
}

// fits checks the page at the widths of a desktop and a small phone.
func fits(t *testing.T, b *browsertest.Browser, name string) {
	for _, width := range []int{960, 320} {
		b.Resize(width, 790)
		assert.Equal(t, "false", b.Eval(fmt.Sprintf(
			"document.documentElement.scrollWidth > %d || [...document.querySelectorAll('section')].some(s => s.scrollWidth > s.clientWidth)", width)),
			"%s scrolls sideways at %d", name, width)
		if *screenshots != "" {
			b.Screenshot(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)))
		}
	}
}

func TestInABrowser(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	onRedis := func(t *testing.T, prefix string) site {
		return newSite(t, quotatest.RedisStore(t, proxy.Client(), quota.RedisOptions{Prefix: prefix, TTL: monthTTL, RetryFor: -1}), plans)
	}
	for name, story := range map[string]func(*testing.T, *browsertest.Browser, site){
		"empty": emptyStore, "search": searchForAUser, "markup": usersStayText,
		"down": func(t *testing.T, b *browsertest.Browser, s site) { storeIsDown(t, b, s, proxy) },
	} {
		t.Run(name, func(t *testing.T) {
			b := browsertest.Start(t)
			story(t, b, onRedis(t, name+":"))
			for _, complaint := range b.Complaints() {
				assert.Contains(t, complaint.Message, "status of 503")
			}
		})
	}
}

func emptyStore(t *testing.T, b *browsertest.Browser, s site) {
	b.Open(s.serve())
	assert.Regexp(t, `(?s)0 seconds ago.*Nothing is counted on these days.*Nobody has a count`, b.Text("main"))
	fits(t, b, "empty")
	search(b, "nobody")
	assert.Regexp(t, `(?s)100 files/day\s+0% used.*Nothing is held.*Nothing is counted`, b.Text("main"))
}

func searchForAUser(t *testing.T, b *browsertest.Browser, s site) {
	random := rand.New(rand.NewPCG(1, 2))
	for i, user := range []string{"42", "studio-9", "alice", "1093", "007", "bob"} {
		for ago := range 30 {
			files := 1 + random.Int64N(int64(1500-25*ago))/int64(1+i*i*3)
			s.add(user, ago, files, files*(12<<20))
		}
	}
	s.add("77", 0, 2, 3e9)
	s.add("77", 3, 3, 7e9)
	s.add("77", 9, -1, -2e9)
	_, err := s.client.Reserve(t.Context(), "77", quotatest.Usage(1, 5e8))
	require.NoError(t, err)

	url := s.serve()
	b.Open(url)
	s.clock.Advance(2 * time.Minute)
	b.Open(url)
	assert.Equal(t, "Figures from 2026-03-01 12:00 UTC, 2 minutes ago.", b.Text("#age"))
	assert.Equal(t, "30", b.Eval("[...document.querySelectorAll('rect')].filter(r => r.getBoundingClientRect().height > 0).length"))
	assert.Regexp(t, `^1\s+42\s.*GiB.*% of 1 TiB/month`, b.Text("#top tbody"))
	assert.Equal(t, "0", b.Eval("performance.getEntriesByType('resource').length"))
	fits(t, b, "overview")
	follow(t, b, "Files")
	b.Await("document.body.innerText.includes('Top users by files')")

	search(b, "77")
	assert.Regexp(t, `3 files/day\s+no room left\s+Used\s+2 files\s+Held\s+1 file\s+Left\s+0 files\s+More room\s+2026-03-01 12:05 UTC`, b.Text("#limits"))
	assert.Equal(t, "100", b.Eval("document.querySelector('meter').value"))
	assert.Regexp(t, `Left\s+16.5 GB`, b.Text("#limits"))
	assert.Regexp(t, `12:05 UTC\s+476.8 MiB\s+1`, b.Text("#holds"))
	fits(t, b, "user")
	follow(t, b, "Each day's figures")
	assert.Regexp(t, `(?s)2026-03-01\s+2.8 GiB\s+2.*2026-02-20\s+-1.9 GiB\s+-1`, b.Text("#days"))
	fits(t, b, "days")
}

func usersStayText(t *testing.T, b *browsertest.Browser, s site) {
	shown := map[string]string{"new\nline\u202e": `new\nline\u202e`}
	for _, user := range []string{"<script>", "<script>alert(1)</script>", `"><img src=x>`, "a&by=files#c+d %41", "../..", "007", strings.Repeat("W", 256)} {
		shown[user] = user
	}
	for user := range shown {
		s.add(user, 0, 1, 1000)
	}
	url := s.serve()
	const markup = "document.querySelectorAll('script, img').length"
	b.Open(url)
	assert.Equal(t, "0", b.Eval(markup))
	fits(t, b, "markup")
	search(b, "<script>")
	assert.Equal(t, "<script> · quota", b.Eval("document.title"))

	for _, text := range shown {
		b.Open(url)
		follow(t, b, text)
		b.Await("document.querySelector('#limits') != null")
		assert.Equal(t, "User "+text, b.Text("h1"))
		assert.Regexp(t, `Used\s+1 file`, b.Text("#limits"), text)
		assert.Equal(t, "0", b.Eval(markup))
	}
}

func storeIsDown(t *testing.T, b *browsertest.Browser, s site, proxy *redistest.Proxy) {
	s.add("alice", 0, 1, 1000)
	url := s.serve()
	proxy.SetDown(true)
	defer proxy.SetDown(false)
	// A loaded machine may show a scan that is under way.
	reloadUntil := func(text string) {
		servertest.Await(t, text, func() error {
			s.clock.Advance(time.Minute)
			if b.Open(url); !strings.Contains(b.Text("main"), text) {
				return fmt.Errorf("the page says %q", b.Text("main"))
			}
			return nil
		})
	}
	reloadUntil("Cannot read the store.")
	assert.NotContains(t, b.Text("main"), "Nothing is counted")
	fits(t, b, "down")
	search(b, "alice")
	assert.Regexp(t, `^Cannot show this user.*unavailable`, b.Text("[role=alert]"))

	proxy.SetDown(false)
	reloadUntil("alice")
	proxy.SetDown(true)
	reloadUntil("Cannot read the store.")
	assert.Regexp(t, `(?s)minutes ago.*alice`, b.Text("main"))
}
