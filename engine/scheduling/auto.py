from klpm.engine.cache.ranking import Ranking
from klpm.engine.scheduling.policies import Policy, is_a_match, longest_match_then_oldest
from klpm.kernels.arithmetic import ceil_div

P=dict(c=3,pat=4,floor=16384,rescue=1)
class AutoK(Policy):
    pauses=True
    def __init__(self, queue, cache):
        self._queue, self._cache = queue, cache
        queue.measure=lambda r: r.arrival+P['c']*r.prompt_length
        self._due=Ranking(queue.tree,self._rank)
        self._matches = Ranking(queue.tree, longest_match_then_oldest)
        self._oldest=None; self._over=0
    def _rank(self,node):
        if not is_a_match(node): return None
        p,t,k=node.standings[0]
        return p,t-P['c']*node.cached_end*self._queue.block_size,k
    def charge(self,r,n):
        o=self._queue.oldest()
        if o is not self._oldest: self._oldest,self._over=o,0
        if r is not o: self._over+=n
    def choose(self):
        q=self._queue; o=q.oldest()
        if o is self._oldest and self._over>max(P['floor'],P['pat']*o.prompt_length): return o
        r=q[self._due.first().standings[0].ticket]
        if P['rescue'] and not r.lease and self._cache.would_evict_wanted(ceil_div(q.uncached_tokens(r),q.block_size)):
            h=q[self._matches.first().standings[0].ticket]
            if h.priority<=r.priority: return h
        return r
