package fluidds_test

import (
	"context"
	"errors"
	"testing"

	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dstest "github.com/ipfs/go-datastore/test"

	"github.com/fluidkv/fluidkv"
	"github.com/fluidkv/fluidkv/contrib/fluidds"
)

func open(t *testing.T) *fluidds.Datastore {
	t.Helper()
	d, err := fluidds.Open(t.TempDir(), &fluidkv.Options{Durability: fluidkv.Buffered})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.Close() })
	return d
}

func TestDatastoreSuite(t *testing.T) { dstest.SubtestAll(t, open(t)) }

func TestACommittedBatchStartsAfresh(t *testing.T) {
	d, ctx, key := open(t), t.Context(), ds.NewKey("a")
	b, err := d.Batch(ctx)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(b.Put(ctx, key, nil), b.Commit(ctx), d.Delete(ctx, key), b.Commit(ctx)); err != nil {
		t.Fatal(err)
	}
	if has, err := d.Has(ctx, key); has || err != nil {
		t.Fatalf("Has = %v, %v after a second commit", has, err)
	}
}

func TestAQueryThatIsCutShortSaysSo(t *testing.T) {
	for _, q := range []query.Query{{}, {Offset: 1}, {Orders: []query.Order{query.OrderByValue{}}}} {
		d := open(t)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := d.Put(ctx, ds.NewKey("a"), nil); err != nil {
			t.Fatal(err)
		}
		results, err := d.Query(ctx, q)
		if err == nil {
			_, err = results.Rest()
		}
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%v: got %v", q, err)
		}
	}
}

func TestMaintenance(t *testing.T) {
	d, ctx := open(t), t.Context()
	if err := errors.Join(d.Put(ctx, ds.NewKey("a"), nil), d.CollectGarbage(ctx), d.Check(ctx)); err != nil {
		t.Fatal(err)
	}
	if used, err := d.DiskUsage(ctx); used == 0 || err != nil || d.DB().Stats().StableStore.Records != 1 {
		t.Fatalf("DiskUsage = %d, %v; stats %+v", used, err, d.DB().Stats())
	}
}
