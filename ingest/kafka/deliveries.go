package kafka

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/ingest"
)

// deliveries leaves out the markers of transactions. Unless it is nil, signsOf is called for
// each run of records from one partition.
func deliveries(records []*kgo.Record, signsOf func(first, last *kgo.Record) *ingest.Signs) []ingest.Delivery {
	all := make([]ingest.Delivery, 0, len(records))
	var names namer
	if len(records) > 0 {
		names.all.Grow(len(records) * (len(records[0].Topic) + len("/3@1200000000 2026-03-01T10:00:00.000Z")))
	}
	for len(records) > 0 {
		n := 1
		for n < len(records) && records[n].Partition == records[0].Partition {
			n++
		}
		var signs *ingest.Signs
		if signsOf != nil {
			signs = signsOf(records[0], records[n-1])
		}
		for _, r := range records[:n] {
			if !r.Attrs.IsControl() {
				all = append(all, ingest.Delivery{Message: ingest.Message{Source: names.sourceOf(r), Value: r.Value}, Sent: r.Timestamp, KeyChange: changesKey(r), Signs: signs})
			}
		}
		records = records[n:]
	}
	return all
}

// A namer makes the sources of messages, as "binlog/3@1200 2026-03-01T10:00:00Z". The time
// sets a message apart from one in an earlier topic of that name.
type namer struct {
	all      strings.Builder // in one allocation
	sent     time.Time
	sentText []byte
}

func (n *namer) sourceOf(r *kgo.Record) string {
	if n.sentText == nil || !r.Timestamp.Equal(n.sent) {
		n.sent, n.sentText = r.Timestamp, r.Timestamp.UTC().AppendFormat(n.sentText[:0], time.RFC3339Nano)
	}
	var room [64]byte
	place := strconv.AppendInt(append(room[:0], '/'), int64(r.Partition), 10)
	place = strconv.AppendInt(append(place, '@'), r.Offset, 10)
	start := n.all.Len()
	n.all.WriteString(r.Topic)
	n.all.Write(append(append(place, ' '), n.sentText...))
	return n.all.String()[start:]
}

func changesKey(r *kgo.Record) bool {
	return slices.ContainsFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == "__debezium.oldkey" || h.Key == "__debezium.newkey" })
}
